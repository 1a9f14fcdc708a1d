"""The command line."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from monitor.core.errors import InputError
from plantwatch import _shadowing
from plantwatch.cli import commands, terminal
from plantwatch.cli.help import GROUPS, PlainHelp


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"plantwatch {version('plantwatch')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Watch a plant's sensors: has the process changed, and which instrument is lying?"""


def make_app() -> typer.Typer:
    app = typer.Typer(
        cls=PlainHelp, callback=_options, no_args_is_help=True, pretty_exceptions_enable=False
    )
    for group, names in GROUPS.items():
        for name in names:
            command = import_module(f"{commands.__name__}.{name}").command
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=group)
            else:
                app.command(name, rich_help_panel=group)(command)
    return app


def main() -> None:
    """Run a command. The exit status is 0 if done, 2 for bad input, and 1 for anything else."""
    # Libraries make many lasting objects, and searching those for garbage is a quarter of a start.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # else its idle threads spin for 0.1 s
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a tag may not fit the code page
    _shadowing.check("connectors", "replay")
    terminal.report_compiling()
    try:
        make_app()(prog_name="plantwatch")
    except (InputError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        typer.echo(
            "Error: Out of memory. Free some, or take less data: fit holds all its rows, and "
            "--rows, --from and --until choose fewer.",
            err=True,
        )
        sys.exit(1)
