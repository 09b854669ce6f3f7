"""Write results whole or not at all, and never over an input."""

import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hmvp_jax.errors import InputError

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def escape(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def to_csv(headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Numbers keep every digit, so that written weights still sum to their budget."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(escape, row) for row in [headings, *rows])
    return text.getvalue()


def check_outputs(outputs: Iterable[Path], inputs: Sequence[Path]) -> None:
    """Refuse before any work is done."""
    seen = set()
    for path in outputs:
        if path.exists() and any(_is_read(path, other) for other in inputs):
            raise InputError(f"{path} is also an input. Choose another name for the output.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist.")
        if path.resolve() in seen:
            raise InputError(f"Two outputs are both named {path}.")
        seen.add(path.resolve())


def _is_read(path: Path, source: Path) -> bool:
    """A terminal or a pipe can be both standard input and an output, but a file cannot."""
    if str(source) == "-":
        return path.is_file() and _descriptor(path, 0) is not None
    return source.exists() and path.samefile(source)


def write_atomically(texts: Mapping[Path, str]) -> None:
    """Every file is written beside its target before any takes its place."""
    drafts: dict[Path, Path] = {}
    try:
        for path, text in texts.items():
            if _is_stream(path):
                _write_to_stream(path, text)
                continue
            target = path.resolve()
            draft = drafts[target] = target.with_name(f".hmvp-{secrets.token_hex(6)}.tmp")
            with draft.open("x", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for path, draft in drafts.items():
            draft.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for draft in drafts.values():
            if os.path.lexists(draft):
                draft.unlink()


def _descriptor(path: Path, *descriptors: int) -> int | None:
    """The one of these that is open on ``path``."""
    for descriptor in descriptors:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _is_stream(path: Path) -> bool:
    """Whether a path must not be replaced: a pipe, a device, or a file that we were given open."""
    if not path.exists():
        return False
    by_number = os.path.realpath(path.parent).endswith("/fd")
    return not path.is_file() or by_number or _descriptor(path, 1, 2) is not None


def _write_to_stream(path: Path, text: str) -> None:
    # Opening a redirected stream anew would truncate it, or write over what is printed next.
    descriptor = _descriptor(path, 1, 2)
    with open(
        descriptor or path, "a", encoding="utf-8", newline="", closefd=not descriptor
    ) as file:
        file.write(text)
