"""How well the soft sensors predict, for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from plantwatch.cli import terminal

_FURTHER = 2  # rows shown past the number of components that is used or chosen


def print_soft_sensors(summary: Mapping[str, Any]) -> None:
    """Print what the summary of a fit or a replay says of them, if there are any."""
    for target, found in summary["stages"].get("soft_sensor", {}).get("targets", {}).items():
        if run := found.get("run"):
            terminal.say(
                f"\n{target} was predicted with an error of {run['rmse']:.4g} over "
                f"{run['values']:,} laboratory values{_holding(run)}. The interval held "
                f"{run['coverage']:.0%} of them."
            )
        elif "samples" in summary:
            terminal.say(f"\nThere was no laboratory value of {target} to compare with.")
        else:
            terminal.say(f"\nSoft sensor for {target}: error by number of components", "bold")
            terminal.print_table([">Components", ">H-principle", ">Held out", ""], _rows(found))
            terminal.say(
                f"On {found['values']:,} laboratory values the held-out error is "
                f"{found['rmse']:.4g}; the mean gives {found['rmse_of_mean']:.4g}{_holding(found)}."
            )


def _holding(found: Mapping[str, Any]) -> str:
    error = found["rmse_of_holding"]
    return "" if error is None else f"; holding the last analysis gives {error:.4g}"


def _rows(found: Mapping[str, Any]) -> Iterator[tuple[int, str, str, str]]:
    expected, held_out = found["h_principle"], found["cross_validation"]
    marks = {
        "used": found["components"],
        "H-principle's choice": expected["components"],
        "best held out": held_out["components"],
    }
    last = max(found["components"], expected["components"]) + _FURTHER
    for count, errors in enumerate(zip(expected["rmse"], held_out["rmse"], strict=True), 1):
        notes = ", ".join(mark for mark, at in marks.items() if at == count)
        if count <= last or notes:
            yield count, f"{errors[0]:.4g}", f"{errors[1]:.4g}", notes
