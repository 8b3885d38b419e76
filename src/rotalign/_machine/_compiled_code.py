"""numba's cache of compiled code, which costs only time when it is full or damaged."""

import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

#: Stands between a pickle and its checksum. Unpickling stops before it, so plain numba still reads the file.
_CHECKSUM_MARK = b"\ncrc32:"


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
