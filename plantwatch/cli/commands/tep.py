"""`plantwatch tep`."""

from pathlib import Path
from typing import Annotated

import typer

from plantwatch.cli import options, terminal


def command(
    folder: Annotated[
        Path | None, typer.Argument(help="Has the .dat files. Without it, they are downloaded.")
    ] = None,
    normal: Annotated[
        list[Path] | None, typer.Option(help="A normal run to measure false alarms on. Repeatable.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror to download the files from.")
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Run the Tennessee Eastman benchmark: the published methods, and the defaults."""
    from plantwatch.api.tep import tep
    from plantwatch.cli.output.summaries import print_tep

    with terminal.progress("Tennessee Eastman") as moved:
        result = tep(folder, normal=normal or (), source=source, report=report, progress=moved)
    if as_json:
        terminal.print_json(result)
        return
    print_tep(result)
    if report:
        terminal.say(f"\nThe report is {report}.")
    terminal.suggest_next("try your own history", "init", "EXPORT.csv", "-o", "plant.toml")
