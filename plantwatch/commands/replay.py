"""`plantwatch replay`."""

from pathlib import Path
from typing import Annotated

import typer

from plantwatch import reading, terminal


def command(
    data: terminal.Data,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")],
    plant: terminal.PlantOption = None,
    model: Annotated[Path | None, typer.Option("--model", "-m", help="A model from `fit`.")] = None,
    inspections: Annotated[
        Path | None, typer.Option(help="A table of inspections: time, tag, result.")
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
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
    """Run the monitor over history, as it would have run live."""
    from plantwatch.offline import replay

    options = reading.reading_options(ignore, timezone, date_order, decimal, encoding)
    with terminal.progress("Replaying") as moved:
        result = replay(
            data,
            plant,
            model,
            output=output,
            rows=rows,
            since=since,
            until=until,
            inspections=inspections,
            reading=options,
            report=report,
            progress=moved,
        )
    if as_json:
        terminal.print_json(result.summary)
        return
    raised = [event for event in result.events() if event["kind"] == "raised"]
    terminal.print_table(
        ["Time", "Category", "Alarm"], [(e["time"], e["category"], e["message"]) for e in raised]
    )
