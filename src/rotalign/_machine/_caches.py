"""Caches that cost only time when their folders are read-only or full, or their files are damaged."""

import atexit
import os
import shutil
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

#: Stands between a pickle and its checksum. Unpickling stops before it, so plain numba still reads the file.
_CHECKSUM_MARK = b"\ncrc32:"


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


@cache
def guard_compiled_code() -> None:
    """Have numba compile again where its cache fails. It would raise at the first call, or run damaged machine code.

    This holds for every function that is decorated later, since a plot needs those of scanpy and UMAP too.
    """
    from numba.core import caching

    class GuardedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
        def load(self, key: object) -> object:
            try:
                return super().load(key)
            except Exception:  # a damaged pickle can fail in any way
                with suppress(OSError):
                    self.flush()  # so that what is compiled now can be kept
                return None

        def save(self, key: object, data: object) -> None:
            with suppress(Exception):  # the disk is full, or the index is damaged and can't be replaced
                super().save(key, data)

        def _dump(self, content: object) -> bytes:
            pickled: bytes = super()._dump(content)
            return pickled + _CHECKSUM_MARK + b"%d" % zlib.crc32(pickled)

        def _load_data(self, name: str) -> object:
            pickled, mark, checksum = Path(self._data_path(name)).read_bytes().rpartition(_CHECKSUM_MARK)
            if mark and zlib.crc32(pickled) != int(checksum):
                raise ValueError(f"{name} is damaged")
            return super()._load_data(name)

    caching.IndexDataCacheFile = GuardedFiles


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
