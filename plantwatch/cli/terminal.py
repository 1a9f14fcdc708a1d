"""What all commands share: tables, progress, and the closing words."""

import json
import logging
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from rich.progress import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain(text: object, style: str = "") -> Text:
    """Keep users' text from acting as markup or as a terminal's control codes."""
    return Text(_CONTROL.sub("\ufffd", str(text)), style=style)


def say(text: object = "", style: str = "") -> None:
    Console(soft_wrap=True).print(plain(text, style))


def warn(text: object) -> None:
    Console(stderr=True, soft_wrap=True).print(plain(f"Warning: {text}", "yellow"))


def print_json(result: object) -> None:
    typer.echo(json.dumps(result, indent=2, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. A header that starts with > marks a column of numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        numbers = header.startswith(">")
        title = plain(header.removeprefix(">"))
        table.add_column(title, justify="right" if numbers else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console = Console()
    if not console.is_terminal:
        console.width = 160  # a pipe or a log has no edge to wrap at
    for line in console.render_lines(table, pad=False):
        text = Text.assemble(*((segment.text, segment.style or "") for segment in line))
        text.rstrip()  # padding would wrap in a narrower window, or a pasted log
        console.print(text, soft_wrap=True)


def suggest_next(purpose: str, *arguments: object) -> None:
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    say(f"\nNext, {purpose}:\n  plantwatch {join(list(map(str, arguments)))}")


class _Compiling(logging.Handler):
    """Explains the wait of a first start: in a line, and beside any bar that is shown."""

    def __init__(self) -> None:
        super().__init__()
        self.bar: Progress | None = None
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1
        if self.count == 1:
            text = "Compiling for this machine, which takes some seconds and is done only once."
            console = self.bar.console if self.bar else Console(stderr=True)
            console.print(plain(text), soft_wrap=True)
        if self.bar:
            self.bar.update(self.bar.task_ids[0], note=f"compiling, part {self.count}")


_COMPILING = _Compiling()


def report_compiling() -> None:
    logger = logging.getLogger("monitor.core.compiled")
    logger.setLevel(logging.INFO)
    logger.addHandler(_COMPILING)


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, moved by calls with the share that is done."""
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TextColumn("{task.fields[note]}")
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task, _COMPILING.bar = bar.add_task(description, total=None, note=""), bar
        try:
            yield lambda share: bar.update(task, completed=share, total=1.0, note="")
        finally:
            _COMPILING.bar = None


def describe_table(summary: dict[str, Any]) -> str:
    """Say in a sentence what a table's summary holds."""
    from monitor.core.times import format_duration
    from replay.sentences import counted

    text = f"{counted(summary['rows'], 'row')} of {counted(len(summary['tags']), 'tag')}"
    if summary["timed"]:
        text += f", from {summary['start']} to {summary['end']}"
    period = summary["period"]
    return f"{text}, one every {format_duration(period)}." if period else f"{text}."
