"""`plantwatch history`."""

from pathlib import Path
from typing import Annotated

import typer

from plantwatch.cli import options, terminal


def command(
    output: Annotated[Path, typer.Option("--output", "-o", help="The .parquet or .csv to write.")],
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The service's state folder.")
    ] = None,
    unit: options.Unit = None,
    since: options.Since = None,
    until: options.Until = None,
    scores: Annotated[
        bool, typer.Option("--scores", help="Add the score, the verdict and reconciled values.")
    ] = False,
    late: Annotated[
        bool, typer.Option(help="Include the samples that came too late to be judged.")
    ] = True,
    as_json: options.Json = False,
) -> None:
    """Export a period of a unit's archive, whether the service runs or not."""
    from plantwatch.api.history import history
    from replay.sentences import counted

    with terminal.progress("Exporting") as moved:
        found = history(
            state, unit, output=output, since=since, until=until, scores=scores, late=late,
            progress=moved,
        )  # fmt: skip
    for problem in found["damaged"]:
        terminal.warn(f"Rows are missing. {problem}")
    if as_json:
        terminal.print_json(found)
        return
    terminal.say(
        f"Wrote {output}: {counted(found['rows'], 'row')} of {counted(len(found['tags']), 'tag')}, "
        f"from {found['start']} to {found['end']}."
    )
    if found["late"]:
        terminal.say(f"{found['late']:,} came too late to be judged. --no-late leaves them out.")
    if not scores:
        terminal.suggest_next("learn from it", "fit", output, "-o", output.with_suffix(".model"))
