"""The results of `fit` and `replay`, for a terminal."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

from monitor.errors import listing
from monitor.times import format_duration
from plantwatch import terminal
from plantwatch.offline import Replay
from plantwatch.soft_sensors import print_soft_sensors

_MOST_ROWS = 12


def print_fit(summary: Mapping[str, Any], zone: str) -> None:
    tags, stages = summary["tags"], listing(summary["stages"])
    terminal.say(f"Learned {len(tags)} tags from {summary['rows']:,} rows, for {stages}.")
    if summary["not_running"]:
        terminal.say(f"The unit was stopped or settling in {summary['not_running']:,} of them.")
    if modes := summary.get("modes"):
        terminal.say(
            f"Modes: {listing(f'{name} ({rows:,} rows)' for name, rows in modes.items())}."
        )
    if periods := summary["left_out"]:
        rows = sum(period["rows"] for period in periods)
        terminal.say(f"\nLeft out {rows:,} rows that were not normal operation:")
        longest = sorted(periods, key=lambda period: -period["rows"])[:_MOST_ROWS]
        terminal.print_table(
            ["From", "Until", ">Row", ">Rows", "Kind", "Tags"],
            [
                [
                    _local(p["from"], zone),
                    _local(p["until"], zone),
                    p["row"],
                    p["rows"],
                    p["kind"],
                    ", ".join(p["tags"][:3]),
                ]
                for p in sorted(longest, key=lambda period: period["row"])
            ],
        )
        if len(periods) > len(longest):
            terminal.say(f"and {len(periods) - len(longest)} shorter periods, which --json lists.")
    if expected := summary["expected"]:
        text = f"\nExpect about {expected['false_alarm_rate']:.1%} of normal samples to be abnormal"
        if expected["alarms_per_day"] is None:
            text += (
                f", and {expected['alarms']} false alarms in {expected['held_out_rows']:,} samples"
            )
        else:
            text += (
                f", and {_few(expected['alarms_per_day'])} false alarms a day "
                f"(up to {_few(expected['alarms_per_day_at_most'])}, for all this history can tell)"
            )
        terminal.say(f"{text}.")
    print_soft_sensors(summary)
    _print_remarks(summary)


def print_replay(result: Replay) -> None:
    summary = result.summary
    raised = (event for event in result.events() if event["kind"] == "raised")
    shown, total = list(islice(raised, _MOST_ROWS)), sum(summary["alarms"].values())
    if shown:
        terminal.print_table(
            ["Raised", ">Sample", "Category", "Alarm"],
            [
                [_local(e["time"], summary["timezone"]), e["sample"], e["category"], e["message"]]
                for e in shown
            ],
        )
        terminal.say(f"and {total - len(shown):,} more.\n" if total > len(shown) else "")
    kinds = listing(f"{count} {category}" for category, count in summary["alarms"].items())
    alarms = f"{total:,} alarm{'s' * (total > 1)} ({kinds})" if total else "No alarm"
    terminal.say(f"{alarms} in {summary['samples']:,} samples.")
    if judged := summary["samples"] - summary["unknown"]:
        unknown = f", and {summary['unknown']:,} had no verdict" if summary["unknown"] else ""
        terminal.say(
            f"The process was abnormal in {summary['abnormal'] / judged:.1%} of them{unknown}."
        )
    if scores := summary.get("scores"):
        terminal.say(_in_words(scores))
    print_soft_sensors(summary)
    _print_remarks(summary)


def print_replays(results: Sequence[Replay]) -> None:
    rows = []
    for result in results:
        summary, scores = result.summary, result.summary.get("scores", {})
        if "error" not in summary:
            counts = [f"{summary[key]:,}" for key in ("samples", "abnormal")]
            shares = [_percent(scores.get(key)) for key in ("detection", "false_alarm") if scores]
            rows.append([result.folder, *counts, sum(summary["alarms"].values()), *shares])
    headers = ["Results", ">Samples", ">Abnormal", ">Alarms", ">Detection", ">False alarms"]
    if rows:
        terminal.print_table(headers[: len(rows[0])], rows)


def _in_words(scores: Mapping[str, Any]) -> str:
    faults = scores["faults"]
    delays = sorted(fault["delay_seconds"] for fault in faults if fault["delay"] is not None)
    text = (
        f"Against the labels: detection {_percent(scores['detection'])}, "
        f"false alarms {_percent(scores['false_alarm'])}, F1 {scores['f1'] or 0:.2f}.\n"
        f"Faults that raised an alarm: {len(delays)} of {len(faults)}"
    )
    if delays:
        text += f", typically after {format_duration(delays[len(delays) // 2])}"
    text += f". False alarms raised: {scores['false_alarms_raised']}"
    per_day = scores["false_alarms_per_day"]
    return f"{text}, or {_few(per_day)} a day." if per_day else f"{text}."


def _print_remarks(summary: Mapping[str, Any]) -> None:
    for note in summary["input"]["notes"]:
        terminal.say(f"Note: {note}")
    for warning in summary["warnings"]:
        terminal.warn(warning)


def _local(time: str, zone: str) -> str:
    return datetime.fromisoformat(time).astimezone(ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S %Z")


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}%"


def _few(count: float) -> str:
    return f"{count:.2g}" if count < 100 else f"{count:,.0f}"
