"""`plantwatch convert`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch.cli import options, terminal

_MOST_ROWS = 15


@options.shared(reading=options.reading)
def command(
    data: options.Data,
    output: Annotated[Path, typer.Option("--output", "-o", help="The .parquet or .csv to write.")],
    plant: options.PlantOption = None,
    *,
    reading: dict[str, Any],
    as_json: options.Json = False,
) -> None:
    """Write an export as it was understood: the time, then a column for each tag."""
    from plantwatch.api.convert import convert

    options.warn_if_empty(plant)
    with terminal.progress("Converting") as moved:
        summary = convert(data, plant, output=output, reading=reading, progress=moved)
    if as_json:
        terminal.print_json(summary)
        return
    if missing := sorted(summary["missing"].items(), key=lambda entry: -entry[1]):
        causes = {
            tag: ", ".join(f"{cause} ({count:,})" for cause, count in found.items())
            for tag, found in summary["missing_causes"].items()
        }
        rows = [(tag, f"{count:,}", causes[tag]) for tag, count in missing[:_MOST_ROWS]]
        terminal.print_table(["Tag", ">Missing", "Why"], rows)
        more = len(missing) - _MOST_ROWS
        terminal.say(f"and {more:,} more, which --json lists.\n" if more > 0 else "")
    terminal.say(f"Wrote {output}: {terminal.describe_table(summary)}")
    for note in summary["notes"]:
        terminal.say(note)
    terminal.suggest_next("describe the unit", "init", output, "-o", output.with_suffix(".toml"))
