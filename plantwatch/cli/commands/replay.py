"""`plantwatch replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.core.errors import InputError
from plantwatch.cli import options, terminal

_MANY = "Many replays at once"


@options.shared(period=options.period, reading=options.reading)
def command(
    data: options.Data,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")],
    plants: Annotated[
        list[Path] | None,
        typer.Option("--config", "-c", help="The plant file. Repeat it for several units."),
    ] = None,
    model: Annotated[Path | None, typer.Option("--model", "-m", help="A model from `fit`.")] = None,
    inspections: Annotated[
        Path | None, typer.Option(help="A table of inspections: time, tag, result.")
    ] = None,
    labels: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score against this column, which is 0 when normal."),
    ] = None,
    each: Annotated[
        bool, typer.Option("--each", help="Replay each file by itself.", rich_help_panel=_MANY)
    ] = False,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="Local processes; else one a core.", rich_help_panel=_MANY),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use this Dask cluster.", rich_help_panel=_MANY),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    expected: Annotated[
        bool,
        typer.Option("--expected", help="Add each tag's expected value and band to the samples."),
    ] = False,
    *,
    period: dict[str, Any],
    reading: dict[str, Any],
    as_json: options.Json = False,
) -> None:
    """Run the monitor over history, as it would have run live."""
    from plantwatch.api.replay import replay
    from plantwatch.api.replay_many import replay_many
    from plantwatch.cli.output.summaries import print_replay, print_replays

    plants = plants or []
    options.warn_if_empty(*plants)
    given: dict[str, Any] = period | {"reading": reading, "labels": labels}
    given |= {"inspections": inspections, "report": report, "expected": expected, "output": output}
    if each or scheduler or len(plants) > 1:
        with terminal.progress("Replaying") as moved:
            given |= {"workers": workers, "scheduler": scheduler, "progress": moved}
            results = replay_many(data if each else [data], plants, model, **given)
        if as_json:
            terminal.print_json({"replays": {str(r.folder): r.summary for r in results}})
        else:
            print_replays(results, output)
        if errors := dict.fromkeys(r.summary["error"] for r in results if "error" in r.summary):
            raise InputError("\n".join(errors))
        return
    with terminal.progress("Replaying") as moved:
        result = replay(data, plants[0] if plants else None, model, progress=moved, **given)
    if as_json:
        terminal.print_json(result.summary)
        return
    print_replay(result)
    if plants:
        terminal.suggest_next("watch the unit live", "run", plants[0])
    else:
        purpose = "write a plant file, to give the tags units and to run live"
        terminal.suggest_next(purpose, "init", data[0], "-o", "plant.toml")
