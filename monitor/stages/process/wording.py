"""Upsets and lasting states in an operator's words."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.core.arrays import rounded
from monitor.core.errors import listing
from monitor.core.times import SECOND, iso
from monitor.methods.multivariate.diagnosis import MOST_SUSPECTS, Suspect
from monitor.methods.similarity import RANGE, SUDDEN, TESTS
from monitor.plant import Plant
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.verdicts import EVERYTHING, Finding, Verdict

if TYPE_CHECKING:
    from monitor.methods.similarity.changes import Changes, News
    from monitor.methods.similarity.departures import Change

RECENT = "recent"
"""What `expected_from` says of the similarity tests."""


HANDED_OVER = "Handed over to drift alarms, as a lasting state,"
EXPLAINED = "Put down to an instrument that is faulty or out of service"
_ENDINGS = {
    "settled": HANDED_OVER,
    "excused": EXPLAINED,
    "accepted": "Taken as normal, for a plant that moves,",
}


def describe(
    plant: Plant,
    times: Callable[[int], int],
    suspects: Sequence[Suspect],
    stages: Mapping[str, Mapping[str, Any]],
    known: int = 0,
) -> Finding:
    """Word an upset at the latest sample. `stages` holds what each stage adds.

    `times` gives the time of the nth latest sample, and `known` of them were searched.
    """
    tags = tuple(plant.inputs[suspect.column] for suspect in suspects)
    first, label = suspects[0], plant.label(tags[0])
    unit = f" {plant.units[tags[0]]}".rstrip()
    if abs(first.departure) >= first.swing / 2:
        side = "above" if first.departure > 0 else "below"
        what = f"is {amount(first.departure)}{unit} {side} expected"
    else:
        what = f"swings by {amount(first.swing)}{unit} about its expected value"
    onset = plant.moment(times(first.rows), times(1))
    message = f"{label} {what} since {onset}{' or earlier' if first.rows == known else ''}."
    if tags[1:]:
        message += f" Also involved: {listing(map(plant.label, tags[1:3]))}."
    details = {
        "onset": iso(times(first.rows)),
        "expected_from": first.expected_from,
        "suspects": [
            {
                "tag": tag,
                "contribution": rounded(suspect.contribution),
                "departure": rounded(suspect.departure),
                "swing": rounded(suspect.swing),
                "unit": plant.units[tag],
                "onset": iso(times(suspect.rows)),
            }
            for tag, suspect in zip(tags, suspects, strict=True)
        ],
        **{name: extra for name, extra in stages.items() if extra},
    }
    return Finding("process", tags, message, details, tuple(stages))


def verdict_on(news: "News", plant: Plant, changes: "Changes", row: int, time: int) -> Verdict:
    """Tell the alarm manager what the similarity tests have found at a row."""
    if news.kind in ("over", "settled") or not news.changes:
        return Verdict(row, {}, EVERYTHING, ended={PROCESS: _ENDINGS.get(news.kind, "")})

    def times(rows: int) -> int:
        return time - round((rows - 1) * plant.period * SECOND)

    suspects = [_suspect(change, changes) for change in news.changes[:MOST_SUSPECTS]]
    test = news.changes[0].test
    if news.kind == "upset":
        finding = describe(plant, times, suspects, {SIMILARITY: {"test": TESTS[test]}})
        return Verdict(row, {PROCESS: finding}, EVERYTHING, review=True)
    key = f"drift:{plant.inputs[suspects[0].column]}"
    if news.kind == "lasting":
        finding = _lasting(plant, suspects[0], times, slow=test >= SUDDEN)
        return Verdict(row, {key: finding}, EVERYTHING, review=True)
    return Verdict(row, {}, EVERYTHING, ended={key: _ENDINGS.get(news.kind, "")})


def _suspect(change: "Change", changes: "Changes") -> Suspect:
    size = change.size * float(changes.model.scale[change.j])
    departure, swing = (0.0, size / 2) if change.signal == RANGE else (size, 0.0)
    column, rows = int(changes.model.columns[change.j]), changes.count - change.onset
    return Suspect(column, change.ratio**2, departure, swing, rows, RECENT)


def _lasting(plant: Plant, suspect: Suspect, times: Callable[[int], int], *, slow: bool) -> Finding:
    tag = plant.inputs[suspect.column]
    unit, onset = f" {plant.units[tag]}".rstrip(), plant.moment(times(suspect.rows), times(1))
    if suspect.swing:
        direction, what = "unsteady", f"has been unsteady, by about {amount(suspect.swing)}{unit},"
    else:
        direction, side = ("up", "above") if suspect.departure > 0 else ("down", "below")
        verb = "crept to" if slow else "stayed"
        what = f"has {verb} {amount(suspect.departure)}{unit} {side} its former level"
    details = {
        "onset": iso(times(suspect.rows)),
        "direction": direction,
        "departure": rounded(suspect.departure),
        "swing": rounded(suspect.swing),
        "unit": plant.units[tag],
        "expected_from": RECENT,
    }
    message = f"{plant.label(tag)} {what} since {onset}{' or earlier' if slow else ''}."
    return Finding("drift", (tag,), message, details)


def amount(value: float) -> str:
    size = abs(value)
    if not 1e-5 < size < 1e9:
        return f"{size:.2g}"
    return np.format_float_positional(size, precision=2, fractional=False, trim="-")
