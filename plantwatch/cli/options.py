"""The arguments and options that commands share."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch.cli import terminal

Command = Callable[..., None]

Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Data = Annotated[list[Path], typer.Argument(help="Data files, read as one stream.")]
PlantArgument = Annotated[Path, typer.Argument(help="The plant file.")]
PlantOption = Annotated[Path | None, typer.Option("--config", "-c", help="The plant file.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write a report, as one HTML file.")
]
Unit = Annotated[str | None, typer.Option("--unit", "-u", help="Needed if there are several.")]


def _data_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading the data")


Rows = Annotated[
    str | None, _data_option("--rows", "A:B", "Rows from A, counted from 0, to before B.")
]
Since = Annotated[str | None, _data_option("--from", "TIME", "From this time.")]
Until = Annotated[str | None, _data_option("--until", "TIME", "To before this time.")]


def period(rows: Rows = None, since: Since = None, until: Until = None) -> dict[str, Any]:
    """Gather the options that choose rows, as keyword arguments of the Python API."""
    return {"rows": rows, "since": since, "until": until}


def reading(
    ignore: Annotated[
        str | None, _data_option("--ignore", "COL,COL", "Columns that are not tags.")
    ] = None,
    timezone: Annotated[
        str | None,
        _data_option("--timezone", "ZONE", "The zone of times that name none; else UTC."),
    ] = None,
    date_order: Annotated[
        str | None,
        _data_option(
            "--date-order", "dmy|mdy|ymd", "How to read 01/02/03, if the file does not tell."
        ),
    ] = None,
    decimal: Annotated[
        str | None,
        _data_option("--decimal", "point|comma", "How to read 1,234, if the file does not tell."),
    ] = None,
    encoding: Annotated[
        str | None,
        _data_option("--encoding", "NAME", "The code page of a file that is not Unicode."),
    ] = None,
) -> dict[str, Any]:
    """Gather the options as the `reading` argument of the Python API."""
    return {
        "ignore": [name.strip() for name in ignore.split(",") if name.strip()] if ignore else None,
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
    }


def warn_if_empty(*plants: Path | None) -> None:
    """Only `check` and `run` refuse an empty plant file: scripts may pass one for the defaults."""
    from connectors.plantfile import is_empty

    for plant in plants:
        if plant and is_empty(plant):
            terminal.warn(f"{plant} is empty: it sets nothing, so the defaults apply.")


def shared(**groups: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command the options that each function declares.

    The command's argument of the same name gets what that function makes of them.
    """
    declared = {name: signature(group).parameters for name, group in groups.items()}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            made = {
                name: group(**{option: given.pop(option) for option in declared[name]})
                for name, group in groups.items()
            }
            command(**given, **made)

        own = {n: p for n, p in signature(command).parameters.items() if n not in groups}
        parameters = [
            parameter.replace(kind=Parameter.KEYWORD_ONLY)
            for some in (own, *declared.values())
            for parameter in some.values()
        ]
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
