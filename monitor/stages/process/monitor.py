"""The process alarm of a unit: which model judges, and what the alarm manager is told."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Block, Reading, Result
from monitor.stages.process import PROCESS
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.score import ABNORMAL, NORMAL, SURGED, combine
from monitor.stages.verdicts import Delays, Explanation, Finding, Verdict

Recent = Callable[[int], Samples]
"""From a row of the block to the latest samples up to and including it."""


class ProcessMonitor:
    """A model for each mode, and the one process alarm that they share."""

    def __init__(self, plant: Plant, modes: Tree) -> None:
        self.plant = plant
        self.models = {mode: ProcessModel(plant, learned) for mode, learned in modes.items()}
        self.model = next(iter(self.models.values()))
        """The model of the present mode, or of the last mode that had one."""
        self.delays = Delays(plant.alarms.on_delay, plant.alarms.off_delay)
        self.quantities = ("score", "drift") if plant.adaptation else ("score",)
        self._peaks = np.zeros(len(self.model.charts) + 1)
        self.stop()

    def enter(self, mode: str) -> bool:
        """Switch to a mode's model, if it has one."""
        self.model = self.models.get(mode, self.model)
        return mode in self.models

    def judge(self, block: Block, readings: Floats, recent: Recent) -> tuple[Result, Floats]:
        """Return the process's result and joint verdict. `readings` are the values as they came."""
        score, abnormal, codes = combine(self.model.ratios(block), self.delays.on, self._peaks)
        columns = {"score": score}
        if adaptation := self.model.adaptation:
            columns["drift"] = np.full(len(abnormal), np.abs(adaptation.drift()).max())

        def explain(row: int) -> Finding:
            samples = recent(row)
            samples.values[:, np.isnan(block.values[row]) & ~np.isnan(readings[row])] = np.nan
            return self.model.explain(block, row, samples)

        return Result(columns, list(self._verdicts(block, readings, codes, explain))), abnormal

    def _verdicts(
        self, block: Block, readings: Floats, codes: Floats, explain: Callable[[int], Finding]
    ) -> Iterator[Verdict]:
        """Diagnose when the on-delay ends. Rows that lack the first suspect then clear nothing."""
        state, (on, off) = self.state, self.delays
        for start, stop in runs(codes):
            if (code := codes.item(start)) >= ABNORMAL:
                found: Explanation = explain
                review = code == SURGED and bool(state["suspect"])
                if not state["suspect"] and state["abnormal"] + stop - start >= on:
                    with suppress(Exception):  # the alarm manager will meet it too, and tell
                        found = explain(start + max(on - state["abnormal"], 1) - 1)
                        state["suspect"] = found.tags[0]
                state["abnormal"], state["normal"] = state["abnormal"] + stop - start, 0
                yield Verdict(start, {PROCESS: found}, count=stop - start, review=review)
            elif code == NORMAL:
                for first, last in self._seen(block, readings, start, stop):
                    state["abnormal"], state["normal"] = 0, state["normal"] + last - first
                    if state["normal"] >= off:
                        state["suspect"] = ""
                    yield Verdict(first, {}, (), last - first)

    def _seen(
        self, block: Block, readings: Floats, start: int, stop: int
    ) -> Iterator[tuple[int, int]]:
        suspect = self.state["suspect"]
        if not suspect or suspect not in self.plant.inputs or suspect in block.out_of_service:
            yield start, stop
            return
        silent = np.isnan(readings[start:stop, self.plant.inputs.index(suspect)])
        for first, last in runs(silent):
            if not (silent[first] and self.state["suspect"]):
                yield start + first, start + last

    def stop(self) -> None:
        """Forget the upset, whose alarm was withdrawn."""
        self.state: Tree = {"suspect": "", "abnormal": 0, "normal": 0}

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
        windows = {mode: t.adaptation.state for mode, t in self.models.items() if t.adaptation}
        mode = next(mode for mode, model in self.models.items() if model is self.model)
        return {"mode": mode, "upset": self.state, "peaks": self._peaks, "windows": windows}

    def restore(self, state: Tree, *, same_model: bool) -> None:
        self.state = state["upset"]
        if len(state["peaks"]) == len(self._peaks):
            self._peaks = state["peaks"]
        self.enter(state["mode"])
        for mode, window in state["windows"].items() if same_model else ():
            self.models[mode].restore_window(window)
