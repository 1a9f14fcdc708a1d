"""Telling which known fault an alarm resembles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import Floats, rounded, runs
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.methods.multivariate.diagnosis import Reference
from monitor.methods.multivariate.signatures import (
    Scorer,
    Signatures,
    lone_scores,
    sides_of,
    sizes_of,
    strength,
)
from monitor.plant import Plant
from monitor.stages.process import EXPECTED, SIMILARITY
from monitor.stages.process.accepted import AcceptedPoints

LENGTHS = (10, 20, 40, 60, 80, 100)
"""The numbers of samples over which stretches are compared."""
BEFORE = 60
"""The samples before a fault that stand for normal operation, where the fitted mean may not."""

_ALIKE = 0.76  # the least likeness at which a fault is named
_EARLY = 2.0  # over the number of samples: what a short stretch needs beyond that
_SLACK = 0.07  # by which a stretch may be less like an example than the example's own others are
_SLACK_IF_MOVING = 0.17  # where what is normal differs too, from one time to the next
_FEWEST_BEFORE = 10
_STRIDE = 20
_LONGEST_NOTE = 300  # characters that a message quotes


class Normal:
    """One mode's normal operation as it was fitted, against which faults are described."""

    def __init__(self, model: Tree, mode: str) -> None:
        learned = model["modes"][mode]
        reference = Reference(**learned["diagnosis"])
        self.trusted = (learned.get("trust") or {}).get("trusted", True)
        accepted = learned.get("accepted")
        self._accepted = AcceptedPoints(reference, accepted) if accepted else None
        static = {"coefficients": reference.precision[:0], "precision": reference.precision}
        predictor = learned["stages"].get("dynamic", {}).get("model", static)
        self._scorer = Scorer(reference, predictor["coefficients"], predictor["precision"])
        expected = model.get(EXPECTED) or model["stages"].get(SIMILARITY, {}).get("relations")
        self._wandering = [  # which the charts leave out
            (int(column), float(expected["scale"][j]))
            for j, column in enumerate(expected["columns"] if expected else ())
            if column not in reference.columns
        ]
        self.moves = not self.trusted or bool(self._wandering)

    def scores(self, values: Floats, before: Floats | None) -> Floats:
        if before is None and self._accepted:
            values = self._accepted.as_fitted(values)
        scores = self._scorer.scores(values, before)
        if before is not None:
            for column, scale in self._wandering:
                scores[:, :, column] = lone_scores(values[:, column], before[:, column], scale)
        return scores

    def strengths(self, values: Floats, before: Floats, length: int) -> Floats:
        """Return how far each successive stretch of rows is from normal."""
        usual = before if self.moves and _is_enough(before) else None
        parts = (self.scores(values[i : i + length], usual) for i in range(0, len(values), length))
        return np.array([strength(sizes_of(part)) for part in parts])


def _is_enough(before: Floats) -> bool:
    """Whether these rows can stand for normal operation."""
    return bool((~np.isnan(before).all(axis=1)).sum() >= _FEWEST_BEFORE)


class Match(NamedTuple):
    """A known fault, by the stretch of its examples that is most alike."""

    name: str
    likeness: float
    margin: float
    """By how much it is more alike than it takes to name it."""


class KnownFaults:
    """Compares the latest samples with the examples of each known fault.

    It judges nothing and holds no state: `monitor.alarms.recognition` asks it while alarms stand.
    """

    def __init__(self, plant: Plant, learned: Tree) -> None:
        self.plant = plant
        self.examples: list[Tree] = learned["known"]
        self._normals = {mode: Normal(learned, mode) for mode in learned["modes"]}
        self._described: dict[tuple[int, int, bool], tuple[Signatures, Floats]] = {}

    def matches(self, mode: str, values: Floats, before: Floats) -> list[Match]:
        """Rank the faults by their likeness to some rows, which number one of `LENGTHS`.

        Both are described against the fitted mean, if that is trusted or all that there is, and
        against the samples before them, since a fault may come on top of a lasting change.
        """
        normal = self._normal(mode)
        now = {False: Signatures.of([normal.scores(values, None)])}
        if _is_enough(before):
            now[True] = Signatures.of([normal.scores(values, before)])
        found: dict[str, tuple[float, float]] = {}
        for number, example in enumerate(self.examples):
            local = True in now and _is_enough(example["before"])
            views = [False] if not local else [False, True] if normal.trusted else [True]
            for view in views if len(example["values"]) else ():
                known, needed = self._describe(number, len(values), local=view)
                best = (alike := now[view].likeness(known)[0]).argmax()
                likeness, margin = found.get(example["name"], (0.0, -1.0))
                margin = max(margin, float(alike[best] - needed[best]))
                found[example["name"]] = max(likeness, float(alike[best])), margin
        ranked = (Match(name, *numbers) for name, numbers in found.items())
        return sorted(ranked, key=lambda match: -match.likeness)

    def shows(self, number: int) -> bool:
        """Whether an example differs from normal operation at all."""
        example = self.examples[number]
        normal = self._normal(example["mode"])
        return bool(normal.strengths(example["values"], example["before"], LENGTHS[-1]).any())

    def words(self, name: str | None, likeness: float, now: int) -> tuple[str, Mapping[str, Any]]:
        """Return what an alarm says of a fault, or of none, in its message and in its details."""
        if name is None:
            return "It is like no known fault.", {"resembles": None}
        own = sorted((e for e in self.examples if e["name"] == name), key=lambda e: e["start"])
        own = [example for example in own if example["start"] <= now] or own
        note = next((example["note"] for example in reversed(own) if example["note"]), "")
        start, quoted = own[-1]["start"], " ".join(note.split())
        sentence = f'It resembles "{name}", last seen at {self.plant.moment(start, now)}.'
        if len(quoted) > _LONGEST_NOTE:
            quoted = quoted[:_LONGEST_NOTE] + "…"
        if quoted:
            sentence += f' The note says: "{quoted}"'
        facts = {"likeness": rounded(likeness, 3), "last_seen": iso(start), "note": note}
        return sentence, {"resembles": name, "known_fault": facts}

    def _normal(self, mode: str) -> Normal:
        return self._normals.get(mode) or next(iter(self._normals.values()))

    def _describe(self, number: int, length: int, *, local: bool) -> tuple[Signatures, Floats]:
        """Return the signatures of an example's stretches, and the likeness that each asks for.

        A fault that repeats itself exactly must be matched more closely than one that varies.
        """
        if (key := (number, length, local)) not in self._described:
            example = self.examples[number]
            values, before = example["values"], example["before"] if local else None
            scores = (normal := self._normal(example["mode"])).scores(values, before)
            present = ~np.isnan(values).all(axis=1)
            parts = [(a, b) for a, b in runs(present) if present[a] and b - a >= length]
            if not parts:  # a short or broken example is taken whole
                scores = scores[present]
                parts = [(0, max(len(scores), length))]
            starts = np.array(
                [i for a, b in parts for i in (*range(a, b - length, _STRIDE), b - length)]
            )
            known = Signatures.of([scores[start : start + length] for start in starts])
            known.sides[known.sides != sides_of(scores)] = 0  # a side that may be chance
            apart = np.abs(starts[:, None] - starts) >= length
            repeated = (known.likeness(known) * apart).max(axis=1)
            slack = _SLACK_IF_MOVING if local and normal.moves else _SLACK
            self._described[key] = known, np.maximum(repeated - slack, _ALIKE + _EARLY / length)
        return self._described[key]
