"""The results of `fit`, `replay` and `tep`, for a terminal."""

from collections.abc import Iterable, Sequence
from itertools import islice
from math import inf
from pathlib import Path

from plantwatch.api.replay import Replay
from plantwatch.cli import terminal
from plantwatch.cli.output.balances import number
from plantwatch.cli.output.soft_sensors import print_soft_sensors
from replay import sentences
from replay.sentences import Summary, counted, local, percent

_MOST_ROWS = 12
_MOST_TAGS = 20


def print_fit(summary: Summary, zone: str) -> None:
    _say(sentences.learned(summary))
    if periods := summary["left_out"]:
        longest = sorted(periods, key=lambda period: -period["rows"])[:_MOST_ROWS]
        terminal.say()
        timed = summary["input"]["timed"]
        terminal.print_table(
            [
                *(["Left out from", ">Row"] if timed else [">Left out from row"]),
                ">Rows",
                "Kind",
                "Tags",
            ],
            [
                [
                    *[local(p["from"], zone)] * timed,
                    p["row"],
                    p["rows"],
                    p["kind"],
                    ", ".join(p["tags"][:3]),
                ]
                for p in sorted(longest, key=lambda period: period["row"])
            ],
        )
        _more(len(periods) - len(longest), "shorter period", "--json")
    _print_steps(summary)
    _say(sentences.to_expect(summary))
    print_soft_sensors(summary)
    _print_remarks(summary)


def _print_steps(summary: Summary) -> None:
    """With many tags, show those that the model sees worst."""
    if not (steps := summary.get("smallest_steps")):
        return
    worst = set(sorted(steps, key=lambda tag: -(steps[tag]["sigmas"] or inf))[:_MOST_TAGS])
    terminal.say()
    terminal.print_table(
        ["Tag", ">Smallest step caught", "Unit", ">Times its spread", "Expected from"],
        [
            [
                tag,
                number(one["step"], 3),
                one["unit"],
                number(one["sigmas"], 2) if one["step"] else "not watched",
                sentences.expected_from(summary, tag),
            ]
            for tag, one in steps.items()
            if tag in worst
        ],
    )
    _more(len(steps) - len(worst), "sharper tag", "--json")


def print_replay(result: Replay) -> None:
    summary = result.summary
    raised = (event for event in result.events() if event["kind"] == "raised")
    if shown := list(islice(raised, _MOST_ROWS)):
        # The other of the two is in the report; in a terminal the message needs the room.
        timed, zone = summary["input"]["timed"], summary["timezone"]
        terminal.print_table(
            ["Raised" if timed else ">Sample", "Category", "Alarm"],
            [
                [local(e["time"], zone) if timed else e["sample"], e["category"], e["message"]]
                for e in shown
            ],
        )
        _more(sum(summary["alarms"].values()) - len(shown), "later alarm", "events.jsonl")
    terminal.say(sentences.alarms_raised(summary), "bold")
    _say([*sentences.process_state(summary), *sentences.against_labels(summary)])
    print_soft_sensors(summary)
    _print_remarks(summary)
    advice = f" Open {result.report} in a browser to see why." if result.report else ""
    terminal.say(f"\nThe results are in {result.folder}.{advice}")
    _say(sentences.tested_share(summary))
    if (path := result.folder / "accounts.xlsx").exists():
        terminal.say(f"The totals of each day are in {path} and {path.with_suffix('.csv').name}.")


def print_replays(results: Sequence[Replay], output: Path) -> None:
    done = [result for result in results if "error" not in result.summary]
    if not done:
        return
    rows = []
    for result in done:
        summary, scores = result.summary, result.summary.get("scores", {})
        counts = (summary["samples"], summary["abnormal"], sum(summary["alarms"].values()))
        shares = [percent(scores.get(key)) for key in ("detection", "false_alarm") if scores]
        rows.append([_within(result, output), *(f"{count:,}" for count in counts), *shares])
    headers = ["Replay", ">Samples", ">Abnormal", ">Alarms", ">Detection", ">False alarms"]
    terminal.print_table(headers[: len(rows[0])], rows)
    alarmed = sum(bool(result.summary["alarms"]) for result in done)
    terminal.say(f"\nAlarms were raised in {alarmed:,} of {counted(len(done), 'replay')}.", "bold")
    terminal.say(f"Each has its results in a folder under {output}.")
    worst = max(done, key=lambda result: sum(result.summary["alarms"].values()))
    if alarmed and worst.report:
        report = output / _within(worst, output) / worst.report.name
        terminal.say(f"\nNext, open the report with the most alarms:\n  {report}")


def print_tep(result: Summary) -> None:
    methods = result["methods"]
    rows: list[list[object]] = []
    for fault, alarm in methods["default"]["alarm"].items():
        delay = methods["cpc"]["delay"][fault]
        shares = [f"{method['detection'][fault]:.1f}" for method in methods.values()]
        raised = [alarm["delay"], alarm["tags"][0]] if alarm else ["-", "-"]
        rows.append([fault, *shares, "-" if delay is None else delay, *raised])
    for title, key in (("Mean", "mean_detection"), ("Normal", "false_alarm")):
        rows.append([title, *(f"{method[key]:.1f}" for method in methods.values()), "", "", ""])
    titles = [f">{sentences.METHODS[name]}".replace(" ", "\n") for name in methods]
    terminal.say("Samples over the limit in percent, and delays in samples of 3 minutes.\n")
    terminal.print_table([">Fault", *titles, ">CPC\ndelay", ">Alarm\ndelay", "Names"], rows)
    terminal.say()
    _say(sentences.compared(result))
    terminal.say(
        "CPC's delay counts to the first of six samples in a row, and the alarm's to when it is "
        "raised."
    )


def _within(result: Replay, output: Path) -> Path:
    return result.folder.relative_to(output.resolve())


def _say(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        terminal.say(sentence)


def _more(count: int, noun: str, where: str) -> None:
    terminal.say(f"and {counted(count, noun)}, which {where} lists.\n" if count else "")


def _print_remarks(summary: Summary) -> None:
    _say(f"Note: {note}" for note in summary["input"]["notes"])
    for warning in summary["warnings"]:
        terminal.warn(warning)
