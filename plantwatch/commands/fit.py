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
    report: terminal.Report = None,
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
            report=report,
            progress=moved,
        )
    found = aids(model) if with_aids else None
    if as_json:
        terminal.print_json(model.summary | ({"aids": found} if found else {}))
        return
    print_fit(model.summary, model.plant.timezone)
    if found:
        print_aids(found)
    shown = (
        f", and its report is {report}." if report else ". With --report FILE, fit also charts it."
    )
    terminal.say(f"\nThe model is {output}{shown}")
    settings = [*(["-c", plant] if plant else []), "-m", output, "-o", "results"]
    stop = (rows or "").partition(":")[2].strip()
    if until and model.summary["input"]["end"] != model.summary["until"]:
        terminal.suggest_next("try it on the rest", "replay", *data, "--from", until, *settings)
    elif stop and model.summary["input"]["rows"] > int(stop):
        terminal.suggest_next(
            "try it on the rest", "replay", *data, "--rows", f"{stop}:", *settings
        )
    else:
        terminal.suggest_next("try it on other history", "replay", "DATA", *settings)
