"""A candidate model from the archive, and the evidence for it. It runs in a process of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from connectors.storage.history import History
from connectors.storage.rows import OWN, tag_of, widen
from monitor import known_faults
from monitor.core.arrays import Bools, rounded
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.fitting import fit_model
from monitor.known_faults import Fault
from monitor.model import Model
from monitor.pipeline import LARGEST_BLOCK, MEMORY, Pipeline
from monitor.plant import Plant
from plantwatch.service.judging.learning import MAX_VALUES
from plantwatch.service.models.actions import OF_THE_PROCESS, with_accepted

HELD_OUT = 0.2  # of the period: its end, on which old and new are compared
FEWEST = 200  # samples
BLUNTER = 1.1  # the ratio of smallest steps that two fits of the same plant stay within
FORGOTTEN = "The archive no longer has, and so it forgets,"

Json = dict[str, Any]
Period = tuple[int, int]
"""From a time to another, with both."""


@dataclass(frozen=True)
class Refit:
    """All that the other process needs."""

    folder: Path
    session: str
    chunks: dict[int, bytes]
    plant: Json
    """The plant file's table."""
    running: Json
    """That of the plant with which the present model runs."""
    model: bytes
    since: int | None
    until: int | None
    accepted: Sequence[Sequence[int]]
    episodes: Sequence[Period]
    """From the onset of each alarm to its end."""
    cautious: bool
    """Whether to leave out all of those that nobody has accepted, and not only known faults."""

    def __call__(self) -> tuple[bytes, Json]:
        plant, old = Plant.parse(self.plant), Model.from_bytes(self.model)
        history = History(self.folder, self.session, self.chunks, plant)
        if not (span := history.span):
            raise InputError("The archive is empty.")
        tags = plant.inputs or tuple(tag_of(c) for c in history.columns() if not c.startswith(OWN))
        read = tuple(dict.fromkeys([*tags, *Plant.parse(self.running).inputs]))
        most, end = MAX_VALUES // len(read), span[1] + 1
        until = min(end, end if self.until is None else self.until)
        since = until - round(plant.refit.window * SECOND) if self.since is None else self.since
        period = history.samples(read, max(since, span[0]), until, most)
        recent = history.samples(read, until, end, round(most * HELD_OUT))
        if len(recent) < FEWEST:
            cut = len(period) - round(len(period) * HELD_OUT)
            period, recent = period[:cut], Samples.join([period[cut:], recent])
        faults = known_faults.faults(old)
        spans = [(fault.start, fault.end) for fault in faults]
        # A fault may have been named while it was still going on.
        spans += [one for one in self.episodes if any(a <= one[0] <= b for a, b in spans)]
        unexplained = _within(period, self.episodes if self.cautious else ())
        unexplained &= ~_within(period, self.accepted)
        usable = period[~(_within(period, spans) | unexplained)]
        if len(usable) < FEWEST:
            raise InputError(
                f"That period has {len(usable):,} usable samples to learn from, and a refit needs "
                f"{FEWEST}. The archive runs from {iso(span[0])} to {iso(span[1])}."
            )
        seen = np.asarray(~np.isnan(usable.values).all(axis=0))
        tags = plant.inputs or tuple(tag for tag in tags if seen[read.index(tag)])
        new = fit_model(plant.completed(tags, usable.period()), widen(usable, tags))
        new = self._taught(new, old, history)
        episodes = [_around(history, read, fault, most) for fault in faults]
        sides = {
            side: _assess(model, own, recent, spans, list(zip(faults, episodes, strict=True)))
            for side, model, own in (("old", old, Plant.parse(self.running)), ("new", new, None))
        }
        evidence = {
            "fitted": _extent(usable) | {"left_out": len(period) - len(usable)},
            "compared": _extent(recent),
            "faults_not_archived": [
                fault.name for fault, rows in zip(faults, episodes, strict=True) if not len(rows)
            ],
            "warnings": new.summary["warnings"] + history.damaged,
            **sides,
        }
        lost = [text for text in new.summary["warnings"] if text.startswith(FORGOTTEN)]
        return new.to_bytes(), evidence | {"worse": [*worse(sides["old"], sides["new"]), *lost]}

    def _taught(self, new: Model, old: Model, history: History) -> Model:
        """Give the candidate what people have taught. A fit takes a rare state for an upset."""
        for start, end in self.accepted:
            try:
                new = with_accepted(new, history, start, end)
            except InputError:
                new.summary["warnings"].append(
                    f"{FORGOTTEN} what was accepted as normal from {iso(start)} to {iso(end)}."
                )
        return known_faults.carry_faults(old, new) if new.learned["modes"] else new


def worse(old: Json, new: Json) -> list[str]:
    """Say in what the new model is worse than the old."""
    found = []
    if new["time_in_alarm"] is None:
        found.append("It judged none of the recent samples.")
    elif old["time_in_alarm"] is not None and new["time_in_alarm"] > old["time_in_alarm"]:
        found.append("It is in alarm for longer.")
    for before, after in zip(old["faults"], new["faults"], strict=True):
        if before["caught"] and not after["caught"]:
            found.append(f"It misses the known fault {after['name']} of {after['start']}.")
    steps = {tag: step for tag, step in old["smallest_steps"].items() if step}
    if lost := [tag for tag in steps if not new["smallest_steps"].get(tag)]:
        found.append(f"It no longer sees a step in {', '.join(lost[:8])}.")
    ratios = {t: new["smallest_steps"][t] / step for t, step in steps.items() if t not in lost}
    if ratios and (usual := median(ratios.values())) > BLUNTER:
        found.append(f"The smallest step that it sees is {usual:.2g} times as large.")
    elif blunt := [tag for tag, ratio in ratios.items() if ratio > 2]:
        found.append(f"The smallest step that it sees has doubled for {', '.join(blunt[:8])}.")
    return found


def _assess(
    model: Model,
    plant: Plant | None,
    recent: Samples,
    spans: Sequence[Period],
    faults: Sequence[tuple[Fault, Samples]],
) -> Json:
    standing, judged = _replay(model, plant, recent)
    normal = ~_within(recent, spans)
    steps = model.summary.get("smallest_steps", {})
    sigmas = [step["sigmas"] for step in steps.values() if step["sigmas"] is not None]
    caught = []
    for fault, rows in faults:
        if len(rows):
            during = _replay(model, plant, rows, (*OF_THE_PROCESS, "instrument", "leak"))[0]
            hit = bool(during[rows.times >= fault.start].any())
            caught.append({"name": fault.name, "start": iso(fault.start), "caught": hit})
    counted = judged and normal.any()
    return {
        "model": model.digest,
        "time_in_alarm": rounded(float(standing[normal].mean()), 4) if counted else None,
        "alarms": int((np.diff(standing.astype(int), prepend=0)[normal] > 0).sum()),
        "faults": caught,
        "smallest_step": rounded(median(sigmas), 3) if sigmas else None,
        "smallest_steps": {tag: step["step"] for tag, step in steps.items()},
    }


def _replay(
    model: Model, plant: Plant | None, samples: Samples, categories: Sequence[str] = OF_THE_PROCESS
) -> tuple[Bools, bool]:
    """Return the samples during which an alarm stood, and whether any was judged."""
    pipeline = Pipeline(plant or model.plant, model)
    samples = widen(samples, pipeline.plant.inputs)
    changes, judged = np.zeros(len(samples), np.int64), pipeline.process is None
    standing: set[str] = set()
    for start in range(0, len(samples), LARGEST_BLOCK):
        outcome = pipeline.update(samples[start : start + LARGEST_BLOCK])
        judged |= not np.isnan(outcome.abnormal).all()
        for event in (event for event in outcome.events if event.category in categories):
            before = len(standing)
            if event.kind in ("raised", "suppressed"):
                standing.add(event.alarm)
            elif event.kind in ("cleared", "lapsed"):
                standing.discard(event.alarm)
            changes[event.sample] += len(standing) - before
    return np.cumsum(changes) > 0, judged


def _around(history: History, tags: tuple[str, ...], fault: Fault, most: int) -> Samples:
    """Return a fault's samples after some of those before it, or none if they are gone."""
    during = history.samples(tags, fault.start, fault.end + 1, most)
    if not len(during):
        return during
    return Samples.join([history.samples(tags, -(2**62), fault.start, 2 * MEMORY), during])


def _within(samples: Samples, periods: Sequence[Sequence[int]]) -> Bools:
    inside = np.zeros(len(samples), bool)
    for start, end in periods:
        inside[slice(*np.searchsorted(samples.times, [start, end + 1]))] = True
    return inside


def _extent(samples: Samples) -> Json:
    return {"from": iso(samples.times[0]), "until": iso(samples.times[-1]), "rows": len(samples)}
