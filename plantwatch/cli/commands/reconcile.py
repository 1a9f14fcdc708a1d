"""`plantwatch reconcile`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from monitor.core.errors import InputError, listing
from plantwatch.cli import options, terminal
from plantwatch.cli.output.balances import causes, number


def _sampling(*names: str, help: str) -> Any:  # noqa: A002 - typer's name for it
    return typer.Option(*names, help=help, rich_help_panel="With bayes or robust")


def command(
    plant: options.PlantArgument,
    method: Annotated[
        Literal["wls", "bayes", "robust"],
        typer.Option(
            help="Least squares; sampling the priors; or that, widening those in conflict."
        ),
    ] = "wls",
    alpha: Annotated[
        float, typer.Option(help="The level of the tests, or the share outside each interval.")
    ] = 0.05,
    metric: Annotated[
        Literal["scaled", "euclidean"],
        _sampling(help="Measure nonlinear balances in the priors' sigmas, or in the tags' units."),
    ] = "scaled",
    seed: Annotated[int, _sampling(help="One seed gives one result.")] = 0,
    draws: Annotated[
        int | None, _sampling(help="By default, enough for means within about 0.01 sigma.")
    ] = None,
    sampler: Annotated[
        Literal["auto", "priors", "fitted", "walk"],
        _sampling(help="By default, the first of the three that works well."),
    ] = "auto",
    output: Annotated[
        Path | None, _sampling("--output", "-o", help="A folder for the draws and a chart.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Reconcile the values written in a plant file."""
    if method != "wls":
        from plantwatch.api.posterior import sample_posterior

        found = sample_posterior(
            plant,
            robust=method == "robust",
            metric=metric,
            seed=seed,
            draws=draws,
            sampler=sampler,
            alpha=alpha,
        )
        if output:
            found.write(output)
        if as_json:
            for warning in found.summary["warnings"]:
                terminal.warn(warning)
            terminal.print_json(found.summary)
        else:
            _show_posterior(found.summary, found.verdict)
            _say_next(plant, method, output)
        return
    if output or draws:
        raise InputError("Least squares makes no draws. Add --method bayes or --method robust.")

    from plantwatch.api.reconcile import reconcile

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


def _show_posterior(result: dict[str, Any], verdict: str) -> None:
    robust, level = result["method"] == "robust", f"{100 * result['level']:g}%"
    headers = ["Tag", ">Prior", ">±", ">Posterior", ">±", f">{level} from", ">to"]
    terminal.print_table(
        [*headers, *[">Weight"] * robust, "Class"],
        [
            (
                name,
                number(tag["measured"], 5),
                number(tag["measured_sigma"], 3),
                number(tag["value"], 5),
                number(tag["sigma"], 3),
                *(number(end, 5) for end in tag["hpd"] or (None, None)),
                *[number(tag.get("weight"), 2)] * robust,
                tag["class"],
            )
            for name, tag in result["tags"].items()
        ],
    )
    terminal.say(f"\n{verdict}")
    for warning in result["warnings"]:
        terminal.say(warning, "yellow")


def _say_next(plant: Path, method: str, output: Path | None) -> None:
    if output:
        terminal.say(f"\nThe draws are in {output / 'draws.parquet'}.")
        terminal.say(f"Next, open {output / 'posterior.html'}.")
    else:
        purpose = "see each prior beside its posterior"
        terminal.suggest_next(purpose, "reconcile", plant, "--method", method, "-o", "results")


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
