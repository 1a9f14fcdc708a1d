"""`plantwatch fit`."""

from pathlib import Path
from typing import Annotated

import typer

from plantwatch import reading, terminal


def command(
    data: terminal.Data,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    plant: terminal.PlantOption = None,
    with_aids: Annotated[
        bool, typer.Option("--aids", help="Also show which tags carry the variation, and how.")
    ] = False,
    rows: reading.Rows = None,
    since: reading.Since = None,
    until: reading.Until = None,
    ignore: reading.Ignore = None,
    timezone: reading.Timezone = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    as_json: terminal.Json = False,
) -> None:
    """Learn normal operation from history."""
    from plantwatch.interpretation import aids, print_aids
    from plantwatch.offline import fit
    from plantwatch.summaries import print_fit

    options = reading.reading_options(ignore, timezone, date_order, decimal, encoding)
    with terminal.progress("Fitting") as moved:
        model = fit(
            data,
            plant,
            output=output,
            rows=rows,
            since=since,
            until=until,
            reading=options,
            progress=moved,
        )
    found = aids(model) if with_aids else None
    if as_json:
        terminal.print_json(model.summary | ({"aids": found} if found else {}))
        return
    print_fit(model.summary, model.plant.timezone)
    if found:
        print_aids(found)
    settings = ["-c", plant] if plant else []
    terminal.suggest_next(
        "try it on other history", "replay", "DATA", *settings, "-m", output, "-o", "results"
    )
