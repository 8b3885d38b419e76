"""Folders for caches, where the home folder and the installation are read-only."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from ._compiled_code import guard_compiled_code


def is_writable(folder: Path) -> bool:
    """Make a folder and try it. Permissions alone don't show a read-only mount."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def temporary_cache() -> Path:
    """Return a private folder that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="rotalign-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def import_scanpy() -> Any:
    """Return scanpy. It and UMAP fail on import unless numba has a folder for its cache, so see to that first."""
    import numba
    import pooch

    chosen = os.environ.get("NUMBA_CACHE_DIR")
    has_cache = (chosen and is_writable(Path(chosen))) or is_writable(pooch.os_cache("numba"))
    if not has_cache:
        # numba reads the variable again whenever it compiles, but a decorator needs the setting now.
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(temporary_cache() / "numba")
    guard_compiled_code()
    import scanpy

    return scanpy
