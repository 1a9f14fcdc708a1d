"""`plantwatch check`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.core.errors import InputError, listing
from plantwatch.cli import options, terminal
from plantwatch.cli.output.balances import causes, number
from plantwatch.cli.output.sources import print_live

MOST_ROWS, MOST_GROUPS = 60, 15


def command(
    plant: Annotated[Path | None, typer.Argument(help="The plant file.")] = None,
    schema: Annotated[
        bool, typer.Option("--schema", help="Print the plant file's JSON Schema, for editors.")
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Also show what it takes from its sources just now.")
    ] = False,
    listen_for: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="How long --live listens. By default 10s."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Validate a plant file, and explain what its balances can and cannot see."""
    from plantwatch.api.check import check, plant_schema

    if schema:
        terminal.print_json(plant_schema())
        return
    if plant is None:
        raise InputError("Name a plant file: plantwatch check PLANT.")
    if live or listen_for:
        with terminal.progress("Listening") as moved:
            result = check(plant, live=listen_for or "10s", progress=moved)
    else:
        result = check(plant)
    if as_json:
        terminal.print_json(result)
        return
    count, model = len(result["inputs"]), result["model"]
    tags = f"{count:,} measured tag{'s' * (count != 1)}" if count else "the data's tags"
    stages = listing(result["stages"]) or "no stage"
    terminal.say(f"{plant} is valid. Unit {result['unit']} runs {stages} on {tags}.")
    ready = model["status"] in ("matches", "not_needed")
    terminal.say(model["message"], "" if ready else "yellow")
    if result["balances"]:
        _show_table(result["balances"])
        _say_limits(result["balances"])
    else:
        terminal.say("There are no balances, so no meter is checked against the others.")
    for warning in result["warnings"]:
        terminal.warn(warning)
    if "live" in result:
        print_live(result["live"])
        if result["live"]["samples"]:
            terminal.suggest_next("watch the unit", "run", plant)
    elif ready:
        terminal.suggest_next("try it on history", "replay", "DATA", "-c", plant, "-o", "results")
    else:
        output = model["path"] or plant.with_suffix(".model")
        terminal.suggest_next("learn normal operation", "fit", "DATA", "-c", plant, "-o", output)


def _show_table(balances: dict[str, Any]) -> None:
    rows = [
        (
            name,
            tag["class"],
            number(tag["sigma"], 3),
            number(tag["reconciled_sigma"], 3),
            number(least := tag["smallest_bias"], 3),
            number(least and least / tag["sigma"], 2),
        )
        for name, tag in balances["tags"].items()
    ]
    headers = ["Tag", "Class", ">Sigma", ">Reconciled ±", ">Smallest bias", ">In sigmas"]
    width = 2 if balances["lacking"] else len(headers)
    terminal.say()
    terminal.print_table(headers[:width], [row[:width] for row in rows[:MOST_ROWS]])
    if len(rows) > MOST_ROWS:
        terminal.say(f"... and {len(rows) - MOST_ROWS:,} more; --json has them all.")
    terminal.say()
    if balances["lacking"]:
        terminal.say(
            f"{balances['lacking']} Give it, or run `fit`, to see which biases would show."
        )
    else:
        samples = f"{balances['period']} sample{'s' * (balances['period'] > 1)}"
        terminal.say(f"The smallest bias shows in 9 of 10 single periods of {samples}.")
        if any(tag["accuracy"] for tag in balances["tags"].values()):
            terminal.say("Sigmas include the meters' accuracy, which no longer period reduces.")


def _say_limits(balances: dict[str, Any]) -> None:
    for kind, words in (
        ("nonredundant", "No balance checks {}: a bias there would pass unseen."),
        ("unobservable", "The balances cannot determine {}."),
    ):
        if names := [name for name, tag in balances["tags"].items() if tag["class"] == kind]:
            terminal.say(words.format(listing(names)))
    for name, others in list(balances["dependent"].items())[:MOST_GROUPS]:
        why = f"follows from {listing(others)}" if others else "always holds"
        terminal.say(f"Equation {name} {why}, and is left out.")
    if groups := balances["groups"]:
        terminal.say("These cannot be told apart, and share one alarm:")
        for group in groups[:MOST_GROUPS]:
            terminal.say(f"  {causes(group)}")
        if len(groups) > MOST_GROUPS:
            terminal.say(f"  ... and {len(groups) - MOST_GROUPS:,} more groups")
    if meter := balances["added_meter"]:
        gains = {
            "observable": "determine {} more tag(s)",
            "checked": "check {} more meter(s)",
            "told_apart": "tell {} meter(s) apart",
        }
        effects = [words.format(meter[key]) for key, words in gains.items() if meter[key]]
        if (meter["sharper"] or 0) >= 1.01:
            effects.append(f"show biases {1 - 1 / meter['sharper']:.0%} smaller on average")
        which = "A second meter" if meter["duplicate"] else "A meter"
        effect = f": it would {listing(effects)}" if effects else ""
        terminal.say(f"{which} on {meter['tag']} would help most{effect}.")
