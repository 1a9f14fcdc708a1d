"""The process stages as one step of the pipeline, with one score and one alarm."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.bound import Bound
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Reading, Result, Stage
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.process.instruments import InstrumentFaults, is_widespread, tags_off
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.reference import ReferenceAlarm
from monitor.stages.process.score import combining, concluding
from monitor.stages.verdicts import Verdict
from monitor.stages.worksheet import Layout, Worksheet

if TYPE_CHECKING:
    from monitor.stages.similarity import Similarity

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
        self._scoring: tuple[Bound, Bound] | None = None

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
        self._scoring = None
        return mode in self.models

    def run(self, sheet: Worksheet) -> None:
        """Enter each process stage's result, and the joint one, which has their verdicts.

        The block is cut where an instrument is condemned.
        """
        instruments = self.instruments
        if not instruments or (sheet.is_plain and instruments.is_idle):
            self._judge(sheet)
            return
        parts, start, ended = [], 0, []
        verdicts = {name: result.verdicts for name, result in sheet.results.items()}
        for row, stage, verdict in instruments.turns(verdicts):
            if row > start:
                parts.append(self._judge_sound(sheet.part(start, row, self.stages), instruments))
                start = row
            ended += self._decide(instruments, stage, verdict, partial(self._recent, sheet, row))
        last = sheet.part(start, len(sheet.times), self.stages) if parts else sheet
        self._judge_sound(last, instruments)
        if parts:
            sheet.join([*parts, last], [*self.stages, PROCESS])
        if ended:
            joint = sheet.results[PROCESS]
            all_ = sorted([*ended, *joint.verdicts], key=lambda verdict: verdict.row)
            sheet.enter(PROCESS, Result(joint.columns, all_, shared=joint.shared))

    def _judge_sound(self, sheet: Worksheet, instruments: InstrumentFaults) -> Worksheet:
        """Judge all but the condemned instruments."""
        given = sheet.values
        if columns := instruments.columns():
            sheet.values = given.copy()
            sheet.values[:, columns] = np.nan
        self._judge(sheet)
        sheet.values = given
        return sheet

    def _judge(self, sheet: Worksheet) -> None:
        model, reference, given, points = self.model, self.reference, sheet.values, None
        combine, conclude = self._scoring or self._bind(sheet.layout)
        if model.accepted:
            sheet.values, points = model.accepted.take(given)
        if model.adaptation:
            self._judged.append(sheet.values)
            sheet.forms[PROCESS].columns["drift"][:] = np.abs(model.adaptation.drift()).max()
        sheet.run_together(model.detectors)
        if points is not None:
            model.widen(sheet, points)
        normal = combine.run(sheet.table)
        if model.counts:
            reference.take(model, sheet, normal=normal)
        else:
            form = sheet.forms[PROCESS]
            form.table[0], form.verdicts = 0.0, ()
        if self.similarity:
            try:
                following = reference if model.counts else None
                sheet.enter(SIMILARITY, self.similarity.judge(sheet, sheet.readings, following))
            except Exception as error:  # noqa: BLE001 - a failed stage must not stop the others
                sheet.enter(SIMILARITY, error)
        sheet.enter(PROCESS, reference.finish() if model.counts else form)
        if conclude.run(sheet.table) and self.instruments:
            self._note_upsets(sheet.table[-1])
        self._abnormal[2] += len(given)
        sheet.values = given

    def _bind(self, layout: Layout) -> tuple[Bound, Bound]:
        model, rows, joint = self.model, layout.rows, layout.rows[PROCESS]["score"]
        places = [(rows[name][value], rows[name][limit]) for name, value, limit, _ in model.charts]
        factors = np.array([factor for *_, factor in model.charts], float)
        peaks = self.reference.peaks if model.counts else self.reference.peaks.copy()
        self._scoring = (
            combining(
                np.array(places, np.int64).reshape(-1, 2), factors, joint, self.delays.on, peaks
            ),
            concluding(joint, rows[SIMILARITY]["score"] if self.similarity else joint),
        )
        return self._scoring

    def _recent(self, sheet: Worksheet, row: int) -> Samples:
        return self.model.recent(sheet, sheet.readings, row)

    def _note_upsets(self, abnormal: Floats) -> None:
        """Follow when the latest stretch of abnormal samples began and ended."""
        first, last, now = self._abnormal
        for start, stop in runs(abnormal > 0):
            if abnormal[start] > 0:
                first = first if now + start - last < self.delays.off else now + start
                last = now + stop
        self._abnormal = [first, last, now]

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
