"""`plantwatch publish`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch.cli import options, terminal


@options.shared(period=options.period, reading=options.reading)
def command(
    data: options.Data,
    plant: Annotated[
        Path, typer.Option("--config", "-c", help="The plant file, which names the broker.")
    ],
    speed: Annotated[
        float | None,
        typer.Option(help="A multiple of real time. By default as fast as the broker takes them."),
    ] = None,
    now: Annotated[
        bool, typer.Option("--now", help="Move the times so that the first is the present.")
    ] = False,
    topic: Annotated[
        str | None, typer.Option(help="By default the plant's first topic with no wildcard.")
    ] = None,
    *,
    period: dict[str, Any],
    reading: dict[str, Any],
    as_json: options.Json = False,
) -> None:
    """Play a file into the broker."""
    from plantwatch.api.publish import publish

    with terminal.progress("Publishing") as moved:
        sent = publish(
            data,
            plant,
            speed=speed,
            now=now,
            topic=topic,
            reading=reading,
            progress=moved,
            **period,
        )
    if as_json:
        terminal.print_json(sent)
        return
    terminal.say(f"Published {sent['samples']:,} samples to {sent['topic']} at {sent['url']}.")
    terminal.say(
        f"Their times run from {sent['from']} to {sent['until']}. "
        "A unit passes over samples that it has had before."
    )
    terminal.suggest_next("see what the service made of them", "ctl", "events")
