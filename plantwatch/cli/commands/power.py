"""`plantwatch power`."""

from typing import Annotated

import typer

from monitor.core.errors import listing
from plantwatch.cli import options, terminal


def command(
    plant: options.PlantArgument,
    ratio: Annotated[float, typer.Option(help="The bias, in sigmas.")] = 3.5,
    alpha: Annotated[float, typer.Option(help="The chance that a clean sample alarms.")] = 0.1,
    trials: Annotated[int, typer.Option(help="The simulated samples for each meter.")] = 10_000,
    up_to: Annotated[
        float | None, typer.Option(help="Draw each bias from between --ratio and this.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Simulate the limit, in place of Šidák's bound.")
    ] = False,
    seed: Annotated[int, typer.Option(help="One seed gives one result.")] = 0,
    as_json: options.Json = False,
) -> None:
    """Estimate the chance of catching a bias in each meter."""
    from plantwatch.api.power import power

    result = power(plant, ratio, alpha, trials=trials, up_to=up_to, exact=exact, seed=seed)
    if as_json:
        terminal.print_json(result)
        return
    span = "{:.3f} to {:.3f}".format
    terminal.print_table(
        ["Tag", ">Named (A)", "95% interval", ">Named alone (B)", "95% interval", "Same A as"],
        [
            (
                name,
                f"{tag['pa']:.3f}",
                span(*tag["pa_interval"]),
                f"{tag['pb']:.3f}",
                span(*tag["pb_interval"]),
                listing(tag["same_power_as"], 3),
            )
            for name, tag in result["tags"].items()
        ],
    )
    size = f"{ratio:g}" if up_to is None else f"{ratio:g} to {up_to:g}"
    terminal.say(
        f"\nOne sample names a bias of {size} sigma in {result['mean_pa']:.1%} of trials, on "
        f"average over the meters. {result['false_alarm_rate']:.1%} of clean samples alarm."
    )
    terminal.suggest_next("see which added meter would help most", "check", plant)
