"""A unit's model versions, and the evidence of a refit, on the terminal."""

from typing import Any

from plantwatch.cli import terminal

Json = dict[str, Any]


def print_models(found: Json) -> None:
    rows = [
        (
            one["version"],
            "in force" if one["in_force"] else "",
            one["model"],
            one["time"],
            one["origin"],
            one["by"],
            " ".join(filter(None, [one["about"], one["note"]])),
        )
        for one in found["models"]
    ]
    if rows:
        terminal.print_table([">Version", "", "Id", "Made", "Origin", "By", "About"], rows)
    else:
        terminal.say("This unit has had no model yet.")
    if faults := found["faults"]:
        terminal.say()
        cells = [[one[key] for key in ("name", "start", "end", "note")] for one in faults]
        terminal.print_table(["Known fault", "From", "Until", "Note"], cells)
    if refit := found["refit"]:
        terminal.say(f"\nThe last refit, asked for at {refit['asked']}: {refit['state']}.")
        print_refit(refit)


def print_refit(refit: Json) -> None:
    if evidence := refit.get("evidence"):
        fitted, compared = evidence["fitted"], evidence["compared"]
        terminal.say(
            f"Fitted on {_period(fitted)}; {fitted['left_out']:,} were left out as faults.\n"
            f"Compared on {_period(compared)}, which it has not seen.\n"
        )
        sides = [_figures(evidence[side]) for side in ("old", "new")]
        rows = [(name, *(side[name] for side in sides)) for name in sides[0]]
        terminal.print_table(["", ">Old", ">New"], rows)
        terminal.say()
        for warning in evidence["warnings"]:
            terminal.warn(warning)
        if gone := evidence["faults_not_archived"]:
            terminal.say(f"Not in the archive, and so not tried: {', '.join(gone)}.")
        worse = " ".join(evidence["worse"])
        terminal.say(f"The new model is worse. {worse}" if worse else "The new model is no worse.")
    if message := refit.get("message"):
        terminal.say(message)


def _period(extent: Json) -> str:
    return f"{extent['rows']:,} samples, from {extent['from']} to {extent['until']}"


def _figures(side: Json) -> dict[str, str]:
    share, step, faults = side["time_in_alarm"], side["smallest_step"], side["faults"]
    return {
        "Time in alarm": "not judged" if share is None else f"{share:.1%}",
        "Alarms": str(side["alarms"]),
        "Known faults caught": f"{sum(one['caught'] for one in faults)} of {len(faults)}",
        "Smallest step seen (median tag)": "unknown" if step is None else f"{step:.3g} sd",
    }
