"""The process alarm of the stages that hold the plant against a fixed reference."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.stored import Tree
from monitor.methods.similarity import BLOCK, RANGE
from monitor.methods.similarity.changes import LONGEST, SETTLE, Changes, News
from monitor.plant import Plant
from monitor.stages.base import Result
from monitor.stages.process import PROCESS
from monitor.stages.process.displacement import creeping, settled, unsteady
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.score import ABNORMAL, NORMAL, SURGED
from monitor.stages.process.wording import EXPLAINED, HANDED_OVER
from monitor.stages.verdicts import EVERYTHING, Delays, Explanation, Verdict
from monitor.stages.worksheet import Worksheet

_EXPECTED = 2.0  # alarms in `_LATELY` samples that cost a reference nothing
_LATELY = 5000
_SLACK, _UNSTEADY = 1.25, 0.25  # times the limits, which this share of settled rows may exceed
_RISE = 1.5  # of its limits, for each further alarm


class ReferenceAlarm:
    """Turns the charts' ratios into verdicts, and with the similarity tests, hands them over.

    Once the plant has settled elsewhere, the charts are set aside: they raise the alarm again only
    after they have been normal for a while, or when one surges. A reference that alarms again and
    again in service gets wider limits.
    """

    def __init__(self, plant: Plant, charts: int) -> None:
        self.plant = plant
        self.delays = Delays(plant.alarms.on_delay, plant.alarms.off_delay)
        self.peaks = np.zeros(charts + 1)
        self.service: Tree = {"aside": False, "tags": [], "calm": 0, "since": None}
        self.service |= {"alarms": 0.0, "counted_at": 0, "margin": 1.0}
        self.stop()

    def stop(self) -> None:
        """Forget the upset, whose alarm was withdrawn."""
        self.upset: Tree = {"suspect": "", "abnormal": 0, "normal": 0}
        self.service["since"] = None

    @property
    def stands(self) -> bool:
        return bool(self.upset["suspect"])

    def take(self, model: ProcessModel, sheet: Worksheet, *, normal: bool) -> None:
        """Take a worksheet with scores and codes, whose rows `follow` may go through in order."""
        upset, service = self.upset, self.service
        self._model, self._sheet, self._judged = model, sheet, 0
        self._over: np.typing.NDArray[np.intp] | None = None
        self._verdicts: list[Verdict] = []
        self.is_idle = normal and not (
            upset["suspect"]
            or upset["abnormal"]
            or service["aside"]
            or service["since"] is not None
            or service["margin"] > 1
        )
        """Whether `follow` has nothing to do, unless the similarity tests find something."""

    def finish(self) -> Result:
        """Judge the rows that `follow` has not, and return all verdicts on the block."""
        sheet = self._sheet
        form = sheet.forms[PROCESS]
        if self.is_idle and not self._judged:
            self.upset["normal"] += len(sheet.times)
            form.verdicts = form.all_normal
            return form
        self._judge(len(sheet.times))
        return Result(form.columns, self._verdicts, shared=form.shared)

    def _judge(self, last: int) -> None:
        """Diagnose when the on-delay ends. Rows that lack the first suspect then clear nothing."""
        state, (on, off), codes = self.upset, self.delays, self._sheet.table[-1]
        first, self._judged = self._judged, last
        for a, b in runs(codes[first:last]) if last > first else ():
            start, stop = first + a, first + b
            if (code := codes.item(start)) >= ABNORMAL:
                explain = partial(self._model.explain, self._sheet, self._sheet.values)
                found: Explanation = explain
                review = code == SURGED and bool(state["suspect"])
                if not state["suspect"] and state["abnormal"] + stop - start >= on:
                    with suppress(Exception):  # the alarm manager will meet it too, and tell
                        found = explain(start + max(on - state["abnormal"], 1) - 1)
                        state["suspect"] = found.tags[0]
                state["abnormal"], state["normal"] = state["abnormal"] + stop - start, 0
                self._verdicts.append(Verdict(start, {PROCESS: found}, count=b - a, review=review))
            elif code == NORMAL:
                for since, until in self._seen(start, stop):
                    state["abnormal"], state["normal"] = 0, state["normal"] + until - since
                    if state["normal"] >= off:
                        state["suspect"] = ""
                    self._verdicts.append(Verdict(since, {}, (), until - since))

    def _seen(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        suspect, idle = self.upset["suspect"], self._sheet.out_of_service
        if not suspect or suspect not in self.plant.inputs or suspect in idle:
            yield start, stop
            return
        silent = np.isnan(self._sheet.readings[start:stop, self.plant.inputs.index(suspect)])
        for first, last in runs(silent):
            if not (silent[first] and self.upset["suspect"]):
                yield start + first, start + last

    def next_look(self, row: int, count: int) -> int:
        """Return the row before which `follow` must be called, where `row` is sample `count`."""
        service, codes = self.service, self._sheet.table[-1]
        size = len(codes)
        if size - row == 1:
            return size
        if self.stands or self.upset["abnormal"] or service["since"] is not None:
            return min(size, row + BLOCK - count % BLOCK)
        stop = (
            min(size, row + SETTLE - count % SETTLE)
            if service["aside"] or service["margin"] > 1
            else size
        )
        if service["aside"]:
            over = row + np.flatnonzero(codes[row:stop] == SURGED)
        else:
            if self._over is None:
                self._over = np.flatnonzero(codes >= ABNORMAL)
            over = self._over[np.searchsorted(self._over, row) :]
        return min(stop, int(over[0]) + 1) if len(over) else stop

    def follow(self, stop: int, changes: Changes, news: Sequence[News]) -> Iterator[News]:
        """Judge the rows that the similarity tests have taken so far, and hand over if due."""
        service, before, start, sheet = (
            self.service,
            self.upset["abnormal"],
            self._judged,
            self._sheet,
        )
        score, codes = sheet.forms[PROCESS].table[0, start:stop], sheet.table[-1, start:stop]
        if service["margin"] > 1:
            score /= service["margin"]
            codes[score <= 1] = NORMAL
        if service["aside"]:
            self._keep_aside(score, codes, changes)
        self._judge(stop)
        if service["tags"] and not self.stands and any(one.kind == "returned" for one in news):
            self._set_aside(service["tags"])  # the way back makes the charts surge too
        began = (
            self.upset["abnormal"] == 1
            and codes[-1] == ABNORMAL
            and not (before and stop - start == 1)
        )
        began = began and not (self.stands or changes.upsets)
        if began and (found := creeping(changes, self._model.reference)):
            self._set_aside([change.j for change in found])
            yield from (one for change in found for one in changes.announce(change))
        if changes.count % BLOCK == 0:
            yield from self._look(stop - 1, changes)

    def _keep_aside(self, score: Floats, codes: Floats, changes: Changes) -> None:
        """The plant stays abnormal for a time, or while a drift alarm says why."""
        service, surged = self.service, codes[-1] == SURGED
        (over,) = (codes != NORMAL).nonzero()
        service["calm"] = (
            len(codes) - 1 - int(over[-1]) if len(over) else service["calm"] + len(codes)
        )
        rows = slice(0, len(codes) - int(surged))
        codes[rows][codes[rows] >= ABNORMAL] = NORMAL
        if service["lapsed"] and not service["told"]:
            np.minimum(score[rows], 1.0, out=score[rows])
        service["told"] = bool(changes.lasting)
        service["aside"] = not surged

    def _look(self, row: int, changes: Changes) -> Iterator[News]:
        service, count = self.service, changes.count
        if self.stands and service["since"] is None:
            service["since"] = count - self.delays.on - BLOCK // 2
            service["alarms"], service["counted_at"] = self._alarms(count) + 1, count
        elif not self.stands and (
            service["since"] is not None or (service["margin"] > 1 and count % SETTLE == 0)
        ):
            service["since"], service["margin"] = (
                None,
                _RISE ** max(self._alarms(count) - _EXPECTED, 0),
            )
        if service["aside"] and count % SETTLE == 0:
            service["looks"] += 1
            service["lapsed"] = service["looks"] * SETTLE > LONGEST
        if service["aside"] and service["calm"] >= SETTLE and count % SETTLE == 0:
            service["aside"] = False
            for j in service["tags"]:
                if j in changes.lasting and changes.lasting[j].signal == RANGE:
                    yield from changes.withdraw(j)
            service["tags"] = []
        if (self.stands or changes.upsets) and not changes.signals.absent.all():
            yield from self._hand_over(row, changes)

    def _hand_over(self, row: int, changes: Changes) -> Iterator[News]:
        if changes.upsets and not changes.have_settled():
            return
        found = []
        if self.stands:
            since, reference = self.service["since"], self._model.reference
            if (
                changes.count - since < SETTLE
                or self.upset["normal"]
                or changes.count % (2 * BLOCK)
            ):
                return
            overdue = changes.count - since >= LONGEST
            found = settled(changes, reference, since, regardless=overdue)
            if found and not overdue and not self._is_steady(row, changes.count - since):
                return
            if not found and overdue:
                found = unsteady(changes, self.plant.inputs.index(self.upset["suspect"]), since)
            if not found:
                return
        if changes.upsets:
            yield from changes.hand_over()
            yield News("settled")
        for change in found:
            if change.j not in changes.lasting:
                yield from changes.announce(change)
        if found:
            self._set_aside([change.j for change in found])
            self._verdicts.append(Verdict(row, {}, EVERYTHING, ended={PROCESS: HANDED_OVER}))

    def _is_steady(self, row: int, age: int) -> bool:
        """Whether an upset's latest half is much like normal operation, but for its levels."""
        values = self._model.recent(self._sheet, self._sheet.values, row).values
        return self._model.share_over(values[-max(age // 2, 5 * BLOCK) :], _SLACK) <= _UNSTEADY

    def explained(self, row: int) -> Verdict:
        """End the alarm, for which a faulty instrument answers from now on."""
        self.upset = {"suspect": "", "abnormal": 0, "normal": 0}
        return Verdict(row, {}, EVERYTHING, ended={PROCESS: EXPLAINED})

    def _set_aside(self, tags: list[int]) -> None:
        self.upset = {"suspect": "", "abnormal": 0, "normal": 0}
        self.service |= {"aside": True, "tags": tags, "calm": 0, "looks": 0}
        self.service |= {"lapsed": False, "told": True}
        self.is_idle = False

    def _alarms(self, count: int) -> float:
        service = self.service
        return float(service["alarms"] * np.exp((service["counted_at"] - count) / _LATELY))
