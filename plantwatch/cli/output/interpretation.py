"""What `fit --aids` prints."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from monitor.core.errors import listing
from plantwatch.cli import terminal

_SHOWN = 10


def print_aids(found: Mapping[str, Any]) -> None:
    """Print what `aids` returned."""
    if not found["modes"]:
        terminal.say("\nThere are no aids: they need a process stage or a soft sensor.")
    for name, mode in found["modes"].items():
        where = f" in mode {name}" if name else ""
        terminal.say(f"\nPrincipal variables{where}: look at these first.", "bold")
        terminal.print_table(
            ["Tag", ">Variance explained so far"],
            [(entry["tag"], f"{entry['explained']:.0%}") for entry in mode["principal_variables"]],
        )
        _print_ranking(f"Tags that the main components need least{where}.", mode["drop"])
        loadings = mode["loadings"]
        zeros = f"{loadings['zero_share']:.0%} of the loadings can be zero"
        terminal.say(f"\nWhat moves together{where}: {zeros}.", "bold")
        terminal.print_table([">Component", "Tags and loadings"], _components(loadings))
    for target, sensor in found["soft_sensors"].items():
        _print_ranking(f"Inputs that the soft sensor for {target} needs least.", sensor["drop"])


def _components(loadings: Mapping[str, Any]) -> Iterator[tuple[int, str]]:
    for number, component in enumerate(loadings["components"], 1):
        yield number, listing((f"{tag} {size:+.2f}" for tag, size in component.items()), 6)


def _print_ranking(title: str, ranking: Sequence[Mapping[str, Any]]) -> None:
    terminal.say(f"\n{title}", "bold")
    terminal.print_table(
        ["Tag", ">Share in the scores", "Related to them"],
        [
            (entry["tag"], f"{entry['share']:.0%}", "no" if entry["unrelated"] else "yes")
            for entry in ranking[:_SHOWN]
        ],
    )
