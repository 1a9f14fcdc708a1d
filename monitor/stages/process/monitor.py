"""The process stages as one step of the pipeline, with one score and one alarm."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.bound import Bound
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Reading, Result, Stage
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.process.adoption import adopt
from monitor.stages.process.instruments import InstrumentFaults, is_widespread, tags_off
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.score import combining, concluding
from monitor.stages.process.wording import EXPLAINED
from monitor.stages.similarity import Context, Similarity, opened
from monitor.stages.verdicts import Delays, Verdict
from monitor.stages.worksheet import Layout, Worksheet

_EARLY = 200  # samples of an upset in which flows alone can mislead balances, and after it


class ProcessMonitor:
    """The charts of each mode, the tags' expected values, and the alarms that they share."""

    delays = Delays(1, 1)
    """The policy has applied the plant's own."""

    def __init__(self, plant: Plant, learned: Tree, listed: Mapping[str, Stage[Any]]) -> None:
        self.plant = plant
        self.models = {mode: ProcessModel(plant, own) for mode, own in learned["modes"].items()}
        self.model = next(iter(self.models.values()))
        """The model of the present mode, or of the last mode that had one."""
        self.similarity: Similarity = opened(plant, learned, votes=SIMILARITY in listed)
        self.quantities = ("score", "drift") if plant.adaptation else ("score",)
        self.instruments = InstrumentFaults(plant)
        self._judged: list[Floats] = []  # the latest block, as the process stages saw it
        self._abnormal = [-_EARLY, -_EARLY, 0]  # the latest upset's first and last sample, and now
        self._scoring: tuple[Bound, Bound] | None = None

    @property
    def stages(self) -> dict[str, Stage[Any]]:
        own = {SIMILARITY: self.similarity} if self.similarity.votes else {}
        return {**self.model.detectors, **own}

    def enter(self, mode: str) -> bool:
        """Switch to a mode's model, if it has one."""
        self.model = self.models.get(mode, self.model)
        self.similarity.enter(mode)
        self._scoring = None
        return mode in self.models

    def run(self, sheet: Worksheet) -> None:
        """Enter each process stage's result, and the joint one, which has their verdicts.

        The block is cut where an instrument is condemned.
        """
        instruments = self.instruments
        if sheet.is_plain and instruments.is_idle:
            self._judge(sheet)
            return
        parts, start = [], 0
        verdicts = {name: result.verdicts for name, result in sheet.results.items()}
        for row, stage, verdict in instruments.turns(verdicts):
            if row > start:
                parts.append(self._judge_sound(sheet.part(start, row, self.stages)))
                start = row
            self._weigh(stage, verdict, sheet, row)
        last = sheet.part(start, len(sheet.times), self.stages) if parts else sheet
        self._judge_sound(last)
        if parts:
            sheet.join([*parts, last], [*self.stages, PROCESS])

    def _judge_sound(self, sheet: Worksheet) -> Worksheet:
        """Judge all but the condemned instruments."""
        given = sheet.values
        if columns := self.instruments.columns():
            sheet.values = given.copy()
            sheet.values[:, columns] = np.nan
        self._judge(sheet)
        sheet.values = given
        return sheet

    def _judge(self, sheet: Worksheet) -> None:
        model, given, points, offsets = self.model, sheet.values, None, None
        combine, conclude = self._scoring or self._bind(sheet.layout)
        verdicts = self._excuse(sheet) if self.similarity.stands else []
        if model.accepted:
            sheet.values, points = model.accepted.take(given)
            offsets = model.accepted.offsets(given, sheet.values, points)
        if model.adaptation:
            self._judged.append(sheet.values)
            sheet.forms[PROCESS].columns["drift"][:] = np.abs(model.adaptation.drift()).max()
        sheet.run_together(model.detectors)
        if points is not None:
            model.widen(sheet, points)
        combine.run(sheet.table, charts := np.empty((2, len(given))))
        context = Context(sheet.readings, charts, offsets, partial(model.over, sheet))
        joint = sheet.forms[PROCESS]
        try:
            scores, found = self.similarity.judge(sheet, sheet.expected, context)
        except Exception as error:  # noqa: BLE001 - a failed stage must not stop the others
            sheet.enter(PROCESS, error)
        else:
            if form := sheet.forms.get(SIMILARITY):
                form.table[0], form.table[1] = scores, 1.0
                sheet.enter(SIMILARITY, form)
            verdicts += found
            result = Result(joint.columns, verdicts, shared=joint.shared) if verdicts else joint
            sheet.enter(PROCESS, result)
        if conclude.run(sheet.table):
            self._note_upsets(sheet.table[-1])
        self._abnormal[2] += len(given)
        sheet.values = given

    def _excuse(self, sheet: Worksheet) -> list[Verdict]:
        """End the alarms of tags that a faulty instrument, or a person, now answers for."""
        idle = (j for j, tag in enumerate(self.plant.inputs) if tag in sheet.out_of_service)
        columns = [*self.instruments.columns(), *(idle if sheet.out_of_service else ())]
        if not (columns and self.similarity.release(columns)):
            return []
        verdict = self.similarity.tell(int(sheet.times[0]), EXPLAINED)
        if not self.similarity.stands:
            for detector in self.model.detectors.values():
                detector.interrupt()  # their windows still hold the fault
        return [verdict]

    def _bind(self, layout: Layout) -> tuple[Bound, Bound]:
        model, rows, joint = self.model, layout.rows, layout.rows[PROCESS]["score"]
        places = [
            (rows[name][value], rows[name][limit], name == "cusum")
            for name, value, limit, _ in model.charts
        ]
        factors = np.array([factor for *_, factor in model.charts], float)
        self._scoring = (
            combining(np.array(places, np.int64).reshape(-1, 3), factors, model.sustained, joint),
            concluding(joint, rows[SIMILARITY]["score"] if self.similarity.votes else joint),
        )
        return self._scoring

    def _note_upsets(self, abnormal: Floats) -> None:
        """Follow when the latest stretch of abnormal samples began and ended."""
        first, last, now = self._abnormal
        for start, stop in runs(abnormal > 0):
            if abnormal[start] > 0:
                first = first if now + start - last < self.plant.alarms.off_delay else now + start
                last = now + stop
        self._abnormal = [first, last, now]

    def _weigh(self, stage: str, verdict: Verdict, sheet: Worksheet, row: int) -> None:
        """Weigh a stage's verdict on instruments, before the process stages see its row."""
        (first, last, now), model, instruments = self._abnormal, self.model, self.instruments
        upsets = self.similarity.upsets()
        recent = partial(model.recent, sheet, row)

        def is_upset(blamed: list[int]) -> bool:
            # A blamed tag that has departed all alone, after the others, has failed since.
            alone = len(upsets) > 1 and set(upsets[-1]) <= set(blamed)
            if now - last >= self.plant.alarms.off_delay or alone:
                return False
            off = (
                tags_off(recent(), model.reference, blamed)
                if model.trusted
                else [column for column in (upsets or [[]])[-1] if column not in blamed]
            )
            return is_widespread(off) and (now - first < _EARLY or instruments.reaches_beyond(off))

        def is_over(blamed: list[int]) -> bool:
            if now - last >= _EARLY or not model.trusted:
                return now - last >= _EARLY
            values = recent()
            alone = not tags_off(values, model.reference, blamed, most=1)
            return alone and bool(tags_off(values, model.reference, [], most=1))

        settled = not upsets or now - first >= _EARLY
        if instruments.decide(stage, verdict, is_upset, is_over, settled=settled) and not upsets:
            for detector in model.detectors.values():
                detector.interrupt()  # their windows hold the fault, and would blame another tag

    def adapt(self, abnormal: Floats) -> None:
        """Learn from the latest block, once it has been judged."""
        judged, self._judged = self._judged, []
        if self.model.adaptation:
            self.model.adapt(np.vstack(judged), abnormal)

    def interrupt(self) -> None:
        """Take note that the next sample does not follow on. The listed stages are told too."""
        self.similarity.interrupt()

    def stop(self, time: int) -> Verdict:
        """End the process alarm, since the unit has stopped. Drift notices stay."""
        self.similarity.release(self.similarity.urgent())
        return self.similarity.tell(time, "The unit has stopped")

    def charts(self, *, counted: bool) -> Iterator[tuple[str, str, str]]:
        """Yield the stage, statistic and limit of each chart, or of those that have a vote."""
        voting = {name for model in self.models.values() for name in model.votes}
        yield from (chart[:3] for chart in self.model.charts if not counted or chart[0] in voting)
        if self.similarity.votes:
            yield SIMILARITY, "score", "limit"

    def usual(self) -> dict[int, tuple[float, float]]:
        """Return three standard deviations about each mean of a steady plant, where it now runs."""
        reference, accepted = self.model.reference, self.model.accepted
        if not self.model.trusted:
            return {}
        centre = reference.mean + (accepted.present() * reference.scale if accepted else 0.0)
        ends = ((centre + side * 3 * reference.scale).tolist() for side in (-1, 1))
        return dict(zip(reference.columns.tolist(), zip(*ends, strict=True), strict=True))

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
            "windows": windows,
            "points": {mode: m.accepted.state for mode, m in self.models.items() if m.accepted},
            "abnormal": self._abnormal,
            "instruments": self.instruments.state,
            "tags": self.similarity.save(),
        }

    def restore(
        self, state: Tree, alarms: Sequence[Tree], last: Samples, *, same_model: bool
    ) -> list[str]:
        """Go on from `save`, with the process alarms that stand and the last sample.

        Return the keys of those that cannot go on, as the model has none of their tags.
        """
        self.enter(state["mode"])
        self._abnormal = state.get("abnormal", self._abnormal)
        self.instruments.state = state.get("instruments") or self.instruments.state
        for mode, window in state["windows"].items() if same_model else ():
            self.models[mode].restore_window(window)
        for mode, point in state.get("points", {}).items() if same_model else ():
            if accepted := self.models[mode].accepted:
                accepted.state = point
        if same_model and "tags" in state:
            self.similarity.resume(state["tags"])
            return []
        return adopt(self.similarity, alarms, last if same_model else last[:0])
