"""Telling which known fault an alarm resembles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import Floats, rounded, runs
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.methods.multivariate.diagnosis import Reference
from monitor.methods.multivariate.signatures import (
    FEWEST_BEFORE,
    likeness,
    signatures,
    squares,
    strength,
)
from monitor.plant import Plant
from monitor.stages.process.accepted import AcceptedPoints

LENGTHS = (10, 20, 30, 40, 60, 80, 100)
"""The numbers of samples over which stretches are compared."""
BEFORE = 60
"""The samples before a fault that stand for normal operation, where the fitted mean may not."""

_STRIDE = 10
_WHOLE = np.zeros(1, np.int64)
_LONGEST_NOTE = 300  # characters that a message quotes


class Normal:
    """One mode's normal operation as it was fitted, against which faults are described."""

    def __init__(self, learned: Tree) -> None:
        self.reference = Reference(**learned["diagnosis"])
        self.trusted = (learned.get("trust") or {}).get("trusted", True)
        accepted = learned.get("accepted")
        self._accepted = AcceptedPoints(self.reference, accepted) if accepted else None

    def squares(self, values: Floats, before: Floats | None) -> Floats:
        if before is None and self._accepted:
            values = self._accepted.as_fitted(values)
        return squares(values, self.reference, before)

    def strengths(self, values: Floats, before: Floats, length: int) -> Floats:
        """Return how far each successive stretch of rows is from normal."""
        usual = before if not self.trusted and is_enough(before) else None
        parts = (self.squares(values[i : i + length], usual) for i in range(0, len(values), length))
        return np.array([strength(signatures(part, _WHOLE, length))[0] for part in parts])


def is_enough(before: Floats) -> bool:
    """Whether these rows can stand for normal operation."""
    return bool((~np.isnan(before).all(axis=1)).sum() >= FEWEST_BEFORE)


class Match(NamedTuple):
    """A known fault, and the cosine of its nearest stretch."""

    name: str
    likeness: float


class KnownFaults:
    """Compares the latest samples with the examples of each known fault.

    It judges nothing and holds no state: `monitor.alarms.recognition` asks it while alarms stand.
    """

    def __init__(self, plant: Plant, modes: Tree, examples: list[Tree]) -> None:
        self.plant, self.examples = plant, examples
        self._normals = {mode: Normal(learned) for mode, learned in modes.items()}
        self._described: dict[tuple[int, int, bool], Floats] = {}

    def matches(self, mode: str, values: Floats, before: Floats) -> list[Match]:
        """Rank the faults by their likeness to some rows, which number one of `LENGTHS`."""
        normal = self._normal(mode)
        length = len(values)
        now = {False: signatures(normal.squares(values, None), _WHOLE, length)[0]}
        if is_enough(before):
            now[True] = signatures(normal.squares(values, before), _WHOLE, length)[0]
        best: dict[str, float] = {}
        for number, example in enumerate(self.examples):
            if not len(example["values"]):
                continue
            local = True in now and is_enough(example["before"])
            views = [False] if not local else [True, False] if normal.trusted else [True]
            for view in views:
                alike = likeness(now[view], self._signatures(number, length, local=view))
                best[example["name"]] = float(alike.max(initial=best.get(example["name"], 0.0)))
        return sorted(map(Match._make, best.items()), key=lambda match: -match.likeness)

    def shows(self, number: int) -> bool:
        """Whether an example differs from normal operation at all."""
        example = self.examples[number]
        normal = self._normal(example["mode"])
        return bool(normal.strengths(example["values"], example["before"], LENGTHS[-1]).any())

    def words(self, match: Match | None, now: int) -> tuple[str, Mapping[str, Any]]:
        """Return what an alarm says of a fault, or of none, in its message and in its details."""
        if match is None:
            return "It is like no known fault.", {"resembles": None}
        own = sorted(
            (e for e in self.examples if e["name"] == match.name), key=lambda e: e["start"]
        )
        own = [example for example in own if example["start"] <= now] or own
        note = next((example["note"] for example in reversed(own) if example["note"]), "")
        start, quoted = own[-1]["start"], " ".join(note.split())
        sentence = f'It resembles "{match.name}", last seen at {self.plant.moment(start, now)}.'
        if len(quoted) > _LONGEST_NOTE:
            quoted = quoted[:_LONGEST_NOTE] + "…"
        if quoted:
            sentence += f' The note says: "{quoted}"'
        facts = {"likeness": rounded(match.likeness, 3), "last_seen": iso(start), "note": note}
        return sentence, {"resembles": match.name, "known_fault": facts}

    def _normal(self, mode: str) -> Normal:
        return self._normals.get(mode) or next(iter(self._normals.values()))

    def _signatures(self, number: int, length: int, *, local: bool) -> Floats:
        """Describe every stretch of an example, when it is first asked for."""
        if (key := (number, length, local)) not in self._described:
            example = self.examples[number]
            values, before = example["values"], example["before"] if local else None
            squared = self._normal(example["mode"]).squares(values, before)
            present = ~np.isnan(values).all(axis=1)
            parts = [(a, b) for a, b in runs(present) if present[a] and b - a >= length]
            stride = max(_STRIDE, length // 5)
            starts = [i for a, b in parts for i in (*range(a, b - length, stride), b - length)]
            if not starts:  # a short example is taken whole
                squared = squared[present]
                starts = list(range(0, max(len(squared) - length, 0) + 1, stride))
            self._described[key] = signatures(squared, np.array(starts), length).astype(np.float32)
        return self._described[key]
