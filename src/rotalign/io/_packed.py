"""Files as GEO ships them: gzipped, and with a sample's name before their own."""

import gzip
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from glob import escape
from io import BufferedIOBase
from pathlib import Path

from .._read._limits import TEXT, Allowance, is_gzipped, opened

#: GEO gzips even what came gzipped.
_ENDINGS = ("", ".gz", ".gz.gz")


def bare_name(path: Path) -> str:
    """Return a file's name as it was before it was gzipped."""
    return re.sub(r"(?i)(\.gz)+$", "", path.name)


def find_files(folder: Path, name: str, *, prefix: str | None = None, depth: str = "") -> list[Path]:
    """Find a file, gzipped or not and by default with any prefix, but not macOS's hidden twins."""
    start = "*" if prefix is None else escape(prefix)
    found = (path for ending in reversed(_ENDINGS) for path in folder.glob(f"{depth}{start}{name}{ending}"))
    return sorted({(path.parent, bare_name(path)): path for path in found if not path.name.startswith(".")}.values())


def find_beside(matrix: Path, names: Iterable[str], folders: Iterable[Path]) -> Path | None:
    """Find the file that belongs to a matrix. GEO puts all samples in one folder, and tells them apart by a prefix."""
    prefix = re.split(r"(filtered|raw|cell)_feature|matrix\.mtx", re.sub(r"\.h5$", "_", bare_name(matrix)))[0]
    for folder in folders:
        for name in names:
            if own := find_files(folder, name, prefix=prefix):
                return own[0]
            # A file with another name before it is this sample's only if there is no other sample to confuse it with.
            found = find_files(folder, name)
            if len(found) == 1 and (found[0].name.startswith(name) or folder != matrix.absolute().parent):
                return found[0]
    return None


@contextmanager
def unpacked(path: Path, allowance: Allowance = TEXT) -> Iterator[Path]:
    """Yield the file under its bare name, for readers that jump about in it. Their errors name the user's file."""
    with ExitStack() as stack:
        if path.is_dir():
            yield path
            return
        with path.open("rb") as packed, opened(path, allowance) as file:
            plain = path
            if is_gzipped(packed) or bare_name(path) != path.name:
                plain = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rotalign-")), bare_name(path))
                _copy(file, plain)
        try:
            yield plain
        except (RuntimeError, ValueError) as error:
            if error.args and isinstance(error.args[0], str):
                error.args = (error.args[0].replace(str(plain), str(path)), *error.args[1:])
            raise


def _copy(file: BufferedIOBase, path: Path) -> None:
    try:
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
    except gzip.BadGzipFile:
        raise
    except OSError as error:
        raise OSError(
            f"{path.name} can't be unpacked into {path.parent.parent} ({error}). Set TMPDIR to a folder with room."
        ) from error
