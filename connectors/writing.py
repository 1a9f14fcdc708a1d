"""Writing files so that a failure loses nothing, and a spreadsheet runs nothing."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from monitor.core.errors import InputError

_FORMULA = re.compile(r"\s*[=+@＝＋－＠-]|[\t\r]")


def as_text_cell(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula.

    >>> as_text_cell("=1+1"), as_text_cell("F1")
    ("'=1+1", 'F1')
    """
    return f"'{cell}" if _FORMULA.match(cell) else cell


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, which takes the file's place only if all goes well."""
    draft = path.with_name(f".{path.name}.{os.getpid()}") if path.name else path
    try:
        if path.is_dir():
            raise InputError(f"{path}: It is a folder. Name a file to write.")
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f"{path}: Cannot write this file: {error.strerror}.") from None
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that neither a reader nor a power cut finds half of it."""
    try:
        with replacing(path) as draft, draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: Cannot write this file: {error.strerror}.") from None
