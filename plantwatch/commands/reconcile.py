"""`plantwatch reconcile`."""

from typing import Annotated, Any, Literal

import typer

from monitor.errors import listing
from plantwatch import terminal
from plantwatch.balance_words import causes, number


def command(
    plant: terminal.PlantArgument,
    method: Annotated[Literal["wls"], typer.Option(help="Weighted least squares.")] = "wls",
    alpha: Annotated[float, typer.Option(help="The level of the tests for gross errors.")] = 0.05,
    as_json: terminal.Json = False,
) -> None:
    """Reconcile the values written in a plant file."""
    from plantwatch.reconciliation import reconcile

    result = reconcile(plant, alpha=alpha)
    if as_json:
        terminal.print_json(result)
        return
    terminal.print_table(
        ["Tag", ">Measured", ">±", ">Reconciled", ">±", ">Test", "Class"],
        [
            (
                name,
                number(tag["measured"], 6),
                number(tag["measured_sigma"], 3),
                number(tag["value"], 6),
                number(tag["sigma"], 3),
                "-" if tag["z"] is None else f"{tag['z']:.2f}",
                tag["class"] + (", at a bound" if tag["at_bound"] else ""),
            )
            for name, tag in result["tags"].items()
        ],
    )
    _say_tests(result)
    terminal.suggest_next("see what these balances can and cannot reveal", "check", plant)


def _say_tests(result: dict[str, Any]) -> None:
    terminal.say()
    if result["dropped"]:
        terminal.say(f"Left out, as following from other equations: {listing(result['dropped'])}.")
    test = result["global_test"]
    if not test["degrees_of_freedom"]:
        terminal.say("No reading is checked by another, so none was adjusted or tested.")
        return
    verdict = "pass" if test["statistic"] <= test["limit"] else "fail"
    terminal.say(
        f"The readings {verdict} the global test: {number(test['statistic'], 3)} against a limit "
        f"of {number(test['limit'], 3)}."
    )
    limit = result["nodal_limit"]
    if nodes := [name for name, z in result["nodal_test"].items() if abs(z or 0) > limit]:
        terminal.say(f"These balances fail the nodal test: {listing(nodes)}.")
    for error in result["gross_errors"]:
        several = len(error["tags"] + error["leaks"]) > 1
        size = f"{number(abs(error['size']), 3)} too {'high' if error['size'] > 0 else 'low'}"
        what = (
            f"{error['tags'][0]} would read {size}"
            if error["tags"]
            else f"of {number(abs(error['size']), 3)}"
        )
        terminal.say(f"Suspect {'one of ' if several else ''}{causes(error)} ({what}).", "yellow")
    if result["gross_errors"]:
        terminal.say(
            "The values above still rest on every reading. Remove a `value` to do without it."
        )
