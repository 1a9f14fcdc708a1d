"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Data = Annotated[list[Path], typer.Argument(help="Data files, read as one stream.")]
PlantArgument = Annotated[Path, typer.Argument(help="The plant file.")]
PlantOption = Annotated[Path | None, typer.Option("--config", "-c", help="The plant file.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write a report, as one HTML file.")
]

_PANEL = "Reading the data"

Rows = Annotated[
    str | None,
    typer.Option(
        metavar="A:B", help="Rows from A, counted from 0, to before B.", rich_help_panel=_PANEL
    ),
]
Since = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="From this time.", rich_help_panel=_PANEL),
]
Until = Annotated[
    str | None, typer.Option(metavar="TIME", help="To before this time.", rich_help_panel=_PANEL)
]
Ignore = Annotated[
    str | None,
    typer.Option(metavar="COL,COL", help="Columns that are not tags.", rich_help_panel=_PANEL),
]
Timezone = Annotated[
    str | None,
    typer.Option(
        metavar="ZONE", help="The zone of times that name none; else UTC.", rich_help_panel=_PANEL
    ),
]
DateOrder = Annotated[
    str | None,
    typer.Option(
        metavar="dmy|mdy|ymd",
        help="How to read 01/02/03, if the file does not tell.",
        rich_help_panel=_PANEL,
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option(
        metavar="point|comma",
        help="How to read 1,234, if the file does not tell.",
        rich_help_panel=_PANEL,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The code page of a file that is not Unicode.", rich_help_panel=_PANEL
    ),
]


def reading_options(
    ignore: str | None,
    timezone: str | None,
    date_order: str | None,
    decimal: str | None,
    encoding: str | None,
) -> dict[str, Any]:
    """Gather the options as the `reading` argument of the Python API."""
    return {
        "ignore": [name.strip() for name in ignore.split(",") if name.strip()] if ignore else None,
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
    }
