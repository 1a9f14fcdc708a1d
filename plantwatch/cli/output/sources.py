"""What `init` and `check --live` have found on a broker or a server."""

from pathlib import Path
from typing import Any

from monitor.core.errors import listing
from plantwatch.cli import terminal

MOST_ROWS = 40


def _table(headers: list[str], rows: list[tuple[object, ...]]) -> None:
    terminal.print_table(headers, rows[:MOST_ROWS])
    more = len(rows) - MOST_ROWS
    terminal.say(f"and {more:,} more; --json has them all.\n" if more > 0 else "")


def _pace(period: float | None) -> str:
    from monitor.core.times import format_duration

    return f", one every {format_duration(period)}" if period else ""


def print_discovery(found: dict[str, Any]) -> None:
    rows: list[tuple[object, ...]] = [
        (tag, found["kinds"][tag], found["units"].get(tag, ""), f"{low:.6g}", f"{high:.6g}")
        for tag, (low, high) in found["ranges"].items()
    ]
    _table(["Tag", "Kind", "Unit", ">Lowest", ">Highest"], rows)
    files = found["files"]
    terminal.say(f"Wrote {listing(files)} from {found['origin']}.")
    if found["period"]:
        terminal.say(f"A sample has {len(rows):,} tags{_pace(found['period'])}.")
    else:
        terminal.warn("No value came twice. Set sample_period, or listen for longer with --for.")
    reasons: dict[str, list[str]] = {}
    for tag, why in found["left_out"].items():
        reasons.setdefault(why, []).append(tag)
    for why, tags in reasons.items():
        terminal.say(f"Left out {listing(tags, 20)}: {why}.")
    if found["devices"] and len(files) == 1:
        terminal.say(
            f"These are {len(found['devices']):,} devices: {listing(list(found['devices']))}. "
            "Unless they are one process, --split makes a unit of each."
        )
    for note in found["notes"]:
        terminal.say(note, "yellow")
    if found.get("history"):
        model = Path(files[0]).with_suffix(".model")
        purpose = "learn normal operation from the server's history"
        terminal.suggest_next(purpose, "fit", found["url"], "-c", files[0], "-o", model)
    else:
        terminal.suggest_next("learn from the next samples, and watch", "run", *files)


def print_live(live: dict[str, Any]) -> None:
    terminal.say(
        f"\nIn {live['seconds']:g} s, {live['messages']:,} messages gave "
        f"{live['samples']:,} samples{_pace(live['period'])}.\n"
    )
    tags = sorted(live["tags"].items(), key=lambda pair: bool(pair[1]["values"]))
    rows: list[tuple[object, ...]] = [
        (tag, one["values"], f"{one['latest']:.6g}" if one["values"] else "", one["from"] or "")
        for tag, one in tags
    ]
    _table(["Tag", ">Values", ">Latest", "From"], rows)
    if ignored := live["ignored"]:
        _table(["Ignored", "From", "Why"], [(i["name"], i["from"], i["why"]) for i in ignored])
    if live["rejected"]:
        counts = [f"{count:,} as {reason}" for reason, count in live["rejected"].items()]
        terminal.say(f"Rejected {listing(counts)}.")
    for topic, problem in list(live["problems"].items())[:MOST_ROWS]:
        terminal.say(f"  {topic}: {problem}")
    for notice in live["notices"]:
        terminal.warn(notice)
    if live["missing"]:
        terminal.warn(f"No value came for {listing(live['missing'], 20)}.")
