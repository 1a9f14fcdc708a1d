"""The `similarity` stage: each tag against its expected value."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, rounded
from monitor.core.bound import Bound
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.methods.expected.blocks import BRIEF, CHANGE, KEPT, LEVEL
from monitor.methods.expected.earlier import derived
from monitor.methods.expected.learning import learn
from monitor.methods.expected.model import Learned
from monitor.methods.expected.regression import Factors
from monitor.methods.multivariate.baseline import modelled_columns
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Reading, Result, Stage
from monitor.stages.history import History
from monitor.stages.process import EXPECTED
from monitor.stages.process import policy as policies
from monitor.stages.process.records import (
    AGE,
    CHARTED,
    NORMAL,
    PENDING,
    RECORD,
    STATE,
    Tracks,
)
from monitor.stages.process.steps import CHART, SCORE, SUMS, TIME, advance, release
from monitor.stages.process.telling import Teller
from monitor.stages.verdicts import Verdict


class SimilaritySettings(Settings):
    """The [stages.similarity] table."""


class Context(NamedTuple):
    """What the unit adds to a block's values, which lack accepted offsets and faulty meters."""

    readings: Floats
    charts: Floats | float = 0.0
    """The charts' and then the sums' largest ratios to the level that raises an alarm."""
    offsets: Floats | None = None
    over: Callable[[int], Mapping[str, Mapping[str, Any]]] = lambda _: {}
    """For a row, the stages whose charts are over their limits, and what each adds to an alarm."""


class Similarity(Stage[SimilaritySettings]):
    """Holds each tag against what it would read in like conditions, and decides on its alarms.

    Every unit with a process stage runs this, for its expected values. Where [stages] leaves it
    out, its tests have no vote, and only say which tags are behind another stage's chart.
    """

    settings_type = SimilaritySettings

    def __init__(self, settings: SimilaritySettings, plant: Plant, *, votes: bool = True) -> None:
        super().__init__(settings, plant)
        self.votes = votes

    @property
    def needs_model(self) -> bool:
        return True

    @property
    def quantities(self) -> Sequence[str]:
        return ("score", "limit")

    def fit(self, history: History) -> Sequence[str]:
        self.fit_modes(history, {}, steady=False)
        return ()

    def fit_modes(self, history: History, modes: Mapping[str, Bools], *, steady: bool) -> None:
        """Learn one set of relations, about each mode's own means. See `limits` for `steady`."""
        values, offsets = history.values, {}
        columns = modelled_columns(values, history.watched)
        if len(modes) > 1:
            values, overall = values.copy(), np.nanmean(values[:, columns], axis=0)
            for mode, rows in modes.items():
                part = np.ma.masked_invalid(values[np.ix_(rows, columns)])
                offsets[mode] = np.ma.filled(part.mean(axis=0), overall)
                values[np.ix_(rows, columns)] -= offsets[mode]
            varied = np.isin(columns, modelled_columns(values.round(12), history.watched))
            columns, offsets = columns[varied], {mode: one[varied] for mode, one in offsets.items()}
        learned = learn(values, columns, self.plant.false_alarm_rate, steady=steady)
        self.learned = learned._replace(offsets=offsets).stored()

    def start(self) -> None:
        plant, model = self.plant, Learned.opened(self.learned)
        self.model, self.tags = model, np.zeros(len(model.columns), RECORD)
        self.limits = self._set_up()
        self._tracks = Tracks.fresh(len(model.columns), self.limits.shape[2])
        delays = {"on_delay": plant.alarms.on_delay, "off_delay": plant.alarms.off_delay}
        policy = policies.POLICY._replace(**delays)
        self.teller = Teller(plant, model, self.tags, self._tracks, policy, self.votes)
        fixed = model.regressions, Factors.unset(model.regressions), self.limits, policy, self.votes
        self._last = np.full((2, len(plant.inputs)), np.nan)  # readings and expected values
        self._advance = Bound(advance, *fixed, self.tags, self._tracks)

    def _set_up(self) -> Floats:
        """Fill in the tags' records, and return their limits as the plant file would have them."""
        plant, model, tags, fitted = self.plant, self.model, self.tags, self.model.limits
        own = [plant.tags[plant.inputs[column]] for column in model.columns]
        margins = np.array([tag.limit_margin or plant.limit_margin for tag in own])
        tags["column"], tags["centre"], tags["scale"] = model.columns, model.centre, model.scale
        tags["least"], tags["most"] = model.reach.T
        tags["band"], tags["own_band"] = fitted.bands.T
        tags["usual_low"], tags["usual_high"] = fitted.usual.T
        tags["low"], tags["high"] = fitted.normal.T
        tags["usual_scatter"], tags["wanders"] = fitted.scatter, fitted.own_past
        tags["own_past"] = fitted.own_past | bool(plant.adaptation)
        tags["judged"] = [not tag.condition for tag in own]
        tags["used"], tags["off_delay"] = -1, plant.alarms.off_delay
        # A tag with a wide margin is still named at the unit's, so that it misleads no other.
        tags["margin"] = np.maximum(margins / plant.limit_margin, 1.0)
        limits = fitted.tests * np.minimum(margins, plant.limit_margin)[:, None, None]
        if adaptation := plant.adaptation:  # what is slower than its window is followed
            slow = KEPT * 4 ** np.arange(limits.shape[2]) > adaptation.window
            limits[:, CHANGE, slow] = np.inf
            limits[:, LEVEL] = np.maximum(limits[:, LEVEL], adaptation.max_drift or np.inf)
        return np.ascontiguousarray(limits)

    def enter(self, mode: str) -> None:
        if (offset := self.model.offsets.get(mode)) is not None:
            self.tags["centre"] = self.model.centre + offset

    def interrupt(self) -> None:
        self._tracks.counts[[AGE, CHARTED]] = 0
        normal = self.tags["state"] == NORMAL
        self._tracks.blocks[normal, :BRIEF] = np.nan
        self._tracks.ratios[normal, :, :BRIEF] = 0.0

    def update(self, block: Block) -> Result:
        expected = np.full((len(block.times), 2 * block.values.shape[1]), np.nan)
        scores, verdicts = self.judge(block, expected, Context(block.values))
        return Result({"score": scores, "limit": np.ones(len(scores))}, verdicts, shared=expected)

    def judge(
        self, block: Block, expected: Floats, context: Context
    ) -> tuple[Floats, list[Verdict]]:
        """Return the scores and the verdicts, and fill `expected` with values and bands."""
        (size, width), row, verdicts = block.values.shape, 0, []
        work, offsets = np.empty((4, size)), context.offsets
        work[TIME], work[CHART : SUMS + 1] = block.times / SECOND, context.charts
        while (row := self._advance.run(block.values, work, expected, row)) < size:
            shown = expected[row, :width] + (0.0 if offsets is None else offsets[row])
            figures = int(block.times[row]), context.readings[row], shown
            verdicts.append(self.teller.verdict(row, *figures, partial(context.over, row)))
            row += 1
        if offsets is not None:
            expected[:, :width] += offsets
        self._last[:] = context.readings[-1], expected[-1, :width]
        return work[SCORE], verdicts

    def tell(self, time: int, why: str) -> Verdict:
        """Return the verdict that follows from `release`, with the figures of the last sample."""
        return self.teller.verdict(0, time, self._last[0], self._last[1], dict, why)

    @property
    def stands(self) -> bool:
        return bool(self.teller.upsets.state["upsets"])

    def upsets(self) -> list[list[int]]:
        """Return the columns of each upset that stands, the earliest first."""
        return [
            self.model.columns[one["tags"]].tolist() for one in self.teller.upsets.state["upsets"]
        ]

    def urgent(self) -> list[int]:
        """Return the columns of the process alarm."""
        own = zip(self.upsets(), self.teller.upsets.state["upsets"], strict=True)
        return [column for columns, upset in own if upset["urgent"] for column in columns]

    def release(self, columns: Iterable[int]) -> bool:
        """Let these tags be normal, whatever their tests say. Return whether any had an alarm."""
        told = False
        for j in np.flatnonzero(np.isin(self.model.columns, list(columns))).tolist():
            if (state := self.tags["state"][j]) != NORMAL:
                self.tags["news"][j] = policies.RETURNED * (state != PENDING)
                release(self.tags[j], j, self._tracks, True)
                told |= state != PENDING
        return bool(told)

    def smallest_steps(self) -> Mapping[int, float]:
        """The lowest limit of the scales that answer in 64 samples, with a little to spare."""
        limits = self.limits[:, [LEVEL, CHANGE], :3].min(axis=(1, 2)) * self.tags["margin"]
        steps = 1.2 * limits * self.model.scale
        return {
            int(c): float(s)
            for c, s, on in zip(self.model.columns, steps, self.tags["judged"], strict=True)
            if on
        }

    def readings(self) -> Iterable[Reading]:
        text = "How far a tag that is in alarm is from its expected value, in its own unit."
        for tag in self.tags[(self.tags["state"] > PENDING) & (self.tags["swings"] == 0)]:
            departure = float(tag["departure"] * tag["scale"])
            yield Reading("drift", departure, text, self.plant.inputs[tag["column"]])

    def summary(self) -> Mapping[str, Any]:
        drift = {reading.tag: rounded(reading.value) for reading in self.readings()}
        return {"drift": drift, "raised_limits": {}}  # limits never rise, but programs read the key

    def save(self) -> Tree:
        """Return what `resume` takes. It rests on the model alone, so `ProcessMonitor` keeps it."""
        return {
            "tags": {name: self.tags[name].copy() for name, _ in STATE},
            "tracks": self._tracks._asdict(),
            "upsets": self.teller.upsets.state,
            "visits": self.teller.visits,
            "onsets": self.teller.onsets,
            "last": self._last,
        }

    def resume(self, state: Tree) -> None:
        for name, _ in STATE:
            self.tags[name] = state["tags"][name]
        for name, table in self._tracks._asdict().items():
            table[...] = state["tracks"][name]
        self.teller.upsets.state, self.teller.visits = state["upsets"], state["visits"]
        self._last[:], self.teller.onsets = state["last"], state["onsets"]


def opened(plant: Plant, learned: Tree, *, votes: bool = True) -> Similarity:
    """Return the stage, ready to run on what a model of any format has learned."""
    stage = Similarity(SimilaritySettings(), plant, votes=votes)
    stage.learned = learned.get(EXPECTED) or derived(learned).stored()
    stage.start()
    return stage
