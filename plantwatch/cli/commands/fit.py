"""`plantwatch fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch.cli import options, terminal


@options.shared(period=options.period, reading=options.reading)
def command(
    data: Annotated[
        list[str],
        typer.Argument(
            help="Data files, read as one stream, or an OPC UA server's opc.tcp:// URL."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    plant: options.PlantOption = None,
    with_aids: Annotated[
        bool, typer.Option("--aids", help="Also show which tags carry the variation, and how.")
    ] = False,
    known: Annotated[
        Path | None,
        typer.Option(help="A log of faults to know again: start, end, name and perhaps note."),
    ] = None,
    report: options.Report = None,
    *,
    period: dict[str, Any],
    reading: dict[str, Any],
    as_json: options.Json = False,
) -> None:
    """Learn normal operation from history."""
    from plantwatch.api.fit import fit
    from plantwatch.api.interpretation import aids
    from plantwatch.cli.output.interpretation import print_aids
    from plantwatch.cli.output.summaries import print_fit

    options.warn_if_empty(plant)
    with terminal.progress("Fitting") as moved:
        model = fit(
            data,
            plant,
            output=output,
            reading=reading,
            report=report,
            known=known,
            progress=moved,
            **period,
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
    until, stop = period["until"], (period["rows"] or "").partition(":")[2].strip()
    if model.summary["input"]["layout"] == "history" and plant:
        terminal.suggest_next("watch the unit", "run", plant)
    elif until and model.summary["input"]["end"] != model.summary["until"]:
        terminal.suggest_next("try it on the rest", "replay", *data, "--from", until, *settings)
    elif stop and model.summary["input"]["rows"] > int(stop):
        terminal.suggest_next(
            "try it on the rest", "replay", *data, "--rows", f"{stop}:", *settings
        )
    else:
        terminal.suggest_next("try it on other history", "replay", "DATA", *settings)
