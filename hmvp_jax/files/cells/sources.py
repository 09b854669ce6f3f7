"""From paths to bytes: folders, standard input and archives."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hmvp_jax import limits
from hmvp_jax.errors import InputError
from hmvp_jax.files.cells.encodings import normalised

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq"}
_ARCHIVE_SUFFIXES = {".gz", ".bz2", ".xz", ".zip"}
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
MOST_NESTED = 2
_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


class Source(NamedTuple):
    name: str
    content: bytes

    @property
    def stem(self) -> str:
        """The file's name without folders or known suffixes, so that ``BRK.B.csv`` keeps its B."""
        path = Path(self.name)
        while path.suffix.lower() in _TABLE_SUFFIXES | _ARCHIVE_SUFFIXES:
            path = path.with_suffix("")
        return normalised(path.name)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Start any input error raised inside with the name of what was being read."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def input_files(paths: Paths) -> list[Path]:
    """The files that ``paths`` name, with each folder replaced by the tables in it."""
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        path = path.expanduser()
        found = sorted(filter(_is_table, path.iterdir())) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: this folder has no CSV, Excel or Parquet files.")
        files += found
    if not files:
        raise InputError("No files were given.")
    return files


def read_sources(paths: Paths) -> Iterator[Source]:
    for path in input_files(paths):
        name = "standard input" if str(path) == "-" else str(path)
        try:
            if str(path) == "-":
                content = b"".join(_chunks(name, sys.stdin.buffer))
            else:
                _check_size(name, path.stat().st_size)
                with path.open("rb") as file:
                    content = b"".join(_chunks(name, file))
        except OSError as error:
            raise InputError(f"{name}: cannot read it: {error.strerror}.") from None
        try:
            yield from _unpack(Source(name, content))
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{name}: the archive is damaged or encrypted ({error}).") from None


def _unpack(source: Source, depth: int = 0) -> Iterator[Source]:
    name, content = source
    for magic, open_stream in _STREAMS.items():
        if content.startswith(magic):
            # Measuring first means that a bomb is refused without being held.
            deque(_chunks(name, open_stream(io.BytesIO(content))), maxlen=0)
            content = open_stream(io.BytesIO(content)).read()
    if not content.startswith(b"PK\x03\x04"):
        yield Source(name, content)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(name, sum(member.file_size for member in archive.infolist()))
        if "[Content_Types].xml" in archive.namelist():  # A workbook is a zip too.
            yield Source(name, content)
            return
        members = sorted(member for member in archive.namelist() if _is_table(Path(member)))
        if not members:
            raise InputError(f"{name}: this archive has no CSV, Excel or Parquet files.")
        if depth == MOST_NESTED:
            raise InputError(f"{name}: archives are nested too deeply. Unpack it first.")
        size = 0
        for member in members:
            for inner in _unpack(Source(f"{name}/{member}", archive.read(member)), depth + 1):
                _check_size(name, size := size + len(inner.content))
                yield inner


def _is_table(path: Path) -> bool:
    aside = path.name.lower().startswith((".", "~$", "readme", "licen"))
    return path.suffix.lower() in _TABLE_SUFFIXES | _ARCHIVE_SUFFIXES and not aside


def _chunks(name: str, stream: Any) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(2**22):
        _check_size(name, size := size + len(chunk))
        yield chunk


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{name}: it is past the limit of {limits.MAX_FILE_BYTES:,} bytes once unpacked. "
            "Keep fewer periods or assets."
        )
