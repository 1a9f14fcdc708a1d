"""The process stages as one step of the pipeline, with one score and one alarm."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.core.arrays import Floats, filled, runs
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Block, Reading, Result, Stage, attempt
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.process.accepted import AcceptedPoints
from monitor.stages.process.instruments import InstrumentFaults, is_widespread, tags_off
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.reference import ReferenceAlarm
from monitor.stages.verdicts import Explanation, Finding, Verdict

if TYPE_CHECKING:
    from monitor.stages.similarity import Similarity

Recent = Callable[[int], Samples]
"""From a row of the block to the latest samples up to and including it."""
Results = dict[str, Result | Exception]

_LONG = 512  # rows that repay handing them to another thread
_EARLY = 200  # samples of an upset in which flows alone can mislead balances, and after it


class ProcessMonitor:
    """A model for each mode, the similarity tests, and the process alarm that they share."""

    def __init__(self, plant: Plant, modes: Tree, similarity: "Similarity | None") -> None:
        self.plant, self.similarity = plant, similarity
        self.models = {mode: ProcessModel(plant, learned) for mode, learned in modes.items()}
        self.model = next(iter(self.models.values()))
        """The model of the present mode, or of the last mode that had one."""
        self.quantities = ("score", "drift") if plant.adaptation else ("score",)
        self.reference = ReferenceAlarm(plant, len(self.model.charts))
        self.delays = self.reference.delays
        self.instruments = InstrumentFaults(plant) if self.model.trust else None
        self._judged: list[Floats] = []  # the latest block, as the process stages saw it
        self._abnormal = [-_EARLY, -_EARLY, 0]  # the latest upset's first and last sample, and now

    @property
    def stages(self) -> dict[str, Stage[Any]]:
        return {
            **self.model.detectors,
            **({SIMILARITY: self.similarity} if self.similarity else {}),
        }

    def enter(self, mode: str) -> bool:
        """Switch to a mode's model, if it has one."""
        self.model = self.models.get(mode, self.model)
        if self.similarity:
            self.similarity.enter(mode)
        return mode in self.models

    def update(
        self, block: Block, readings: Floats, recent: Recent, threads: Executor | None
    ) -> Results:
        """Return each process stage's result, and the joint one, which shares its verdicts.

        `readings` are the values as they came. The block is cut where an instrument is condemned.
        """
        pieces: list[tuple[int, Results]] = []
        start, ended, self._judged = 0, [], []
        if self.model.accepted:
            recent = partial(_as_fitted, recent, self.model.accepted)
        if instruments := self.instruments:
            verdicts = {name: result.verdicts for name, result in block.results.items()}
            for row, stage, verdict in instruments.turns(verdicts):
                if row > start:
                    pieces.append(
                        (start, self._judge(block, readings, recent, threads, start, row))
                    )
                    start = row
                ended += self._decide(instruments, stage, verdict, partial(recent, row))
        pieces.append((start, self._judge(block, readings, recent, threads, start, len(readings))))
        results = _joined(pieces) if start else pieces[0][1]
        if ended and isinstance(joint := results[PROCESS], Result):
            joint.verdicts = sorted([*ended, *joint.verdicts], key=lambda verdict: verdict.row)
        return results

    def _judge(
        self,
        whole: Block,
        readings: Floats,
        recent: Recent,
        threads: Executor | None,
        start: int,
        stop: int,
    ) -> Results:
        values, readings = whole.values[start:stop], readings[start:stop]
        if columns := self.instruments and self.instruments.columns():
            values = values.copy()
            values[:, columns] = np.nan
        model, reference = self.model, self.reference
        values, points = model.accepted.take(values) if model.accepted else (values, None)
        self._judged.append(values)
        block = Block(
            whole.times[start:stop], values, whole.live, whole.out_of_service, dict(whole.results)
        )
        at_once = threads.map if threads and stop - start >= _LONG else map
        found = at_once(partial(attempt, block=block), model.detectors.values())
        results: Results = dict(zip(model.detectors, found, strict=True))
        block.results |= {name: r for name, r in results.items() if isinstance(r, Result)}
        if points is not None:
            model.widen(block, points)

        def latest(row: int) -> Samples:
            samples = recent(start + row)
            samples.values[:, np.isnan(values[row]) & ~np.isnan(readings[row])] = np.nan
            return samples

        counted = model.trusted and bool(model.charts)
        if counted:
            reference.take(model, block, readings, latest)
        else:
            model.ratios(block)
        score = reference.score if counted else filled(len(values), 0.0)
        if self.similarity:
            try:
                own = results[SIMILARITY] = self.similarity.judge(
                    block, readings, reference if counted else None
                )
                score = _larger(score, own.columns["score"]) if counted else own.columns["score"]
            except Exception as error:  # noqa: BLE001 - a failed stage must not stop the others
                results[SIMILARITY] = error
                score = np.where(score > 1, score, np.nan)
        verdicts = reference.finish() if counted else []
        results[PROCESS] = self._joint(score, verdicts, values)
        return results

    def _joint(self, score: Floats, verdicts: list[Verdict], values: Floats) -> Result:
        columns, abnormal = {"score": score}, np.heaviside(score - 1.0, 0.0)
        if adaptation := self.model.adaptation:
            columns["drift"] = filled(len(score), np.abs(adaptation.drift()).max())
        if self.instruments:
            self._note_upsets(abnormal)
        return Result(columns, verdicts, shared=abnormal)

    def _note_upsets(self, abnormal: Floats) -> None:
        """Follow when the latest stretch of abnormal samples began and ended."""
        first, last, now = self._abnormal
        for start, stop in runs(abnormal > 0) if np.count_nonzero(abnormal) else ():
            if abnormal[start] > 0:
                first = first if now + start - last < self.delays.off else now + start
                last = now + stop
        self._abnormal = [first, last, now + len(abnormal)]

    def _decide(
        self,
        instruments: InstrumentFaults,
        stage: str,
        verdict: Verdict,
        recent: Callable[[], Samples],
    ) -> list[Verdict]:
        """Decide on a stage's verdict before the process stages see its row."""
        (first, last, now), model = self._abnormal, self.model
        upsets = self.similarity.changes.upset_columns() if self.similarity else set()

        def is_upset(blamed: list[int]) -> bool:
            if now - last >= self.delays.off or self._has_failed_since(blamed):
                return False
            off = (
                tags_off(recent().values, model.reference, blamed)
                if model.trusted
                else list(upsets - set(blamed))
            )
            return is_widespread(off) and (now - first < _EARLY or instruments.reaches_beyond(off))

        def is_over(blamed: list[int]) -> bool:
            if now - last >= _EARLY or not model.trusted:
                return now - last >= _EARLY
            values = recent().values
            alone = not tags_off(values, model.reference, blamed, most=1)
            return alone and bool(tags_off(values, model.reference, [], most=1))

        quiet = not (self.reference.stands or upsets)
        anew = instruments.decide(stage, verdict, is_upset, is_over, quiet=quiet)
        blamed = instruments.columns()
        if not (anew and self.reference.stands) or tags_off(
            recent().values, model.reference, blamed, most=1
        ):
            return []
        for detector in model.detectors.values():
            detector.interrupt()  # their windows still hold the fault
        return [self.reference.explained(verdict.row)]

    def _has_failed_since(self, blamed: list[int]) -> bool:
        """Whether a blamed tag has jumped, all alone, since the plant settled elsewhere."""
        upsets = self.similarity.changes.upset_columns() if self.similarity else set()
        return bool(upsets) and upsets <= set(blamed) and not self.reference.stands

    def adapt(self, abnormal: Floats) -> None:
        """Learn from the latest block, once its alarms have been explained."""
        judged, self._judged = self._judged, []
        if self.model.adaptation:
            self.model.adapt(np.vstack(judged), abnormal)

    def stop(self) -> None:
        """Forget the upset, whose alarm was withdrawn."""
        self.reference.stop()
        if self.similarity:
            self.similarity.changes.upsets.clear()

    def charts(self, *, counted: bool) -> Iterator[tuple[str, str, str]]:
        """Yield the stage, statistic and limit of each chart, or of those that have a say."""
        if not counted or any(model.trusted for model in self.models.values()):
            yield from (chart[:3] for chart in self.model.charts)
        if self.similarity:
            yield SIMILARITY, "score", "limit"

    def readings(self) -> Iterator[Reading]:
        if adaptation := self.model.adaptation:
            text = "How far the adapted mean is from the fitted one, in fitted standard deviations."
            for column, drift in zip(adaptation.fitted.columns, adaptation.drift(), strict=True):
                yield Reading("model_drift", float(drift), text, self.plant.inputs[column])

    def summary(self) -> Tree:
        if not (adaptation := self.model.adaptation):
            return {}
        drift = {reading.tag: round(reading.value, 3) for reading in self.readings()}
        return {"adaptation": {"updates": adaptation.state["updates"], "drift": drift}}

    def save(self) -> Tree:
        windows = {mode: m.adaptation.state for mode, m in self.models.items() if m.adaptation}
        return {
            "mode": next(mode for mode, model in self.models.items() if model is self.model),
            "upset": self.reference.upset,
            "peaks": self.reference.peaks,
            "windows": windows,
            "points": {mode: m.accepted.state for mode, m in self.models.items() if m.accepted},
            "service": self.reference.service,
            "abnormal": self._abnormal,
            "instruments": self.instruments and self.instruments.state,
            "changes": self.similarity and self.similarity.changes.save(),
        }

    def restore(self, state: Tree, *, same_model: bool) -> bool:
        """Go on from `save`, and say whether the similarity tests' alarms still hold."""
        self.reference.upset = state["upset"]
        if len(state["peaks"]) == len(self.reference.peaks):
            self.reference.peaks = state["peaks"]
        self.enter(state["mode"])
        self._abnormal = state.get("abnormal", self._abnormal)
        if self.instruments and state.get("instruments"):
            self.instruments.state = state["instruments"]
        for mode, window in state["windows"].items() if same_model else ():
            self.models[mode].restore_window(window)
        for mode, point in state.get("points", {}).items() if same_model else ():
            if accepted := self.models[mode].accepted:
                accepted.state = point
        if not (self.similarity and state.get("changes")):
            return False
        if not same_model:
            self.similarity.changes.carry_over(state["changes"])
            return False
        self.similarity.changes.restore(state["changes"])
        self.reference.service = state["service"]
        return True


def _as_fitted(recent: Recent, accepted: AcceptedPoints, row: int) -> Samples:
    samples = recent(row)
    return replace(samples, values=accepted.as_fitted(samples.values))


def _larger(first: Floats, second: Floats) -> Floats:
    """Return the larger score, which is unknown where one is unknown and the other is normal."""
    if len(first) == 1 and (one := first.item()) >= 0 and (other := second.item()) >= 0:
        return filled(1, max(one, other))  # a live sample, in a fifth of the time
    larger = np.fmax(first, second)
    return np.where(larger > 1, larger, np.maximum(first, second))


def _joined(pieces: list[tuple[int, Results]]) -> Results:
    joined: Results = {}
    for name in pieces[0][1]:
        parts = [(start, found[name]) for start, found in pieces]
        results = [(start, part) for start, part in parts if isinstance(part, Result)]
        if len(results) < len(parts):
            joined[name] = next(part for _, part in parts if isinstance(part, Exception))
            continue
        columns = {
            key: np.concatenate([part.columns[key] for _, part in results])
            for key in results[0][1].columns
        }
        verdicts = [_moved(verdict, start) for start, part in results for verdict in part.verdicts]
        shared = (
            np.concatenate([np.asarray(part.shared) for _, part in results])
            if name == PROCESS
            else None
        )
        joined[name] = Result(columns, verdicts, shared=shared)
    return joined


def _moved(verdict: Verdict, start: int) -> Verdict:
    """Renumber a verdict on a piece of a block by the block's rows."""

    def moved(found: Explanation) -> Explanation:
        return found if isinstance(found, Finding) else lambda row: found(row - start)

    abnormal: Mapping[str, Explanation] = {key: moved(one) for key, one in verdict.abnormal.items()}
    return replace(verdict, row=verdict.row + start, abnormal=abnormal)
