"""`plantwatch init`."""

from pathlib import Path
from typing import Annotated

import typer

from plantwatch.cli import options, terminal

_MOST_ROWS = 20


def command(
    data: options.Data,
    output: Annotated[Path, typer.Option("--output", "-o", help="The plant file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    ignore: options.Ignore = None,
    timezone: options.Timezone = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    as_json: options.Json = False,
) -> None:
    """Write a commented plant file from an export."""
    from monitor.core.errors import listing
    from plantwatch.api.init import init

    given = options.reading_options(ignore, timezone, date_order, decimal, encoding)
    with terminal.progress("Reading") as moved:
        summary = init(data, output=output, overwrite=force, reading=given, progress=moved)
    if as_json:
        terminal.print_json(summary)
        return
    rows = [
        (
            tag,
            summary["units"].get(tag, ""),
            f"{low:.6g}",
            f"{high:.6g}",
            summary["missing"].get(tag, 0),
        )
        for tag, (low, high) in summary["ranges"].items()
    ]
    terminal.print_table(["Tag", "Unit", ">Lowest", ">Highest", ">Missing"], rows[:_MOST_ROWS])
    terminal.say(f"and {len(rows) - _MOST_ROWS:,} more.\n" if len(rows) > _MOST_ROWS else "")
    terminal.say(f"Wrote {output} from {terminal.describe_table(summary)}")
    reasons: dict[str, list[str]] = {}
    for tag, why in summary["left_out"].items():
        reasons.setdefault(why.partition(", at")[0], []).append(tag)
    for why, tags in reasons.items():
        terminal.say(f"Left out, as {why}: {listing(tags, _MOST_ROWS)}.")
    for note in summary["notes"]:
        if not note.startswith("Left out for want"):
            terminal.say(note)
    model = output.parent / summary["model"]
    terminal.suggest_next("learn normal operation", "fit", *data, "-c", output, "-o", model)
