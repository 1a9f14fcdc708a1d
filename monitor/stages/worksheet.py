"""A block on its way through the stages, with the table that they fill in.

A pipeline keeps a worksheet for the next block of the same size. So a live sample on which no stage
has more to tell than its numbers makes no array, result or verdict.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.samples import RingBuffer, Samples
from monitor.stages.base import Block, Result, Stage, attempt
from monitor.stages.process import PROCESS
from monitor.stages.verdicts import Explanation, Finding, Verdict

_LONG = 512  # rows that repay handing them to another thread


@dataclass(slots=True, kw_only=True)
class Form(Result):
    """A result whose numbers a stage writes in place. With more to tell, it gives another."""

    table: Floats
    """The rows that are its columns."""
    shared: Floats
    """A table of one row, for the stage's own use."""
    all_normal: Sequence[Verdict]
    """The only verdicts that it may be given."""

    @classmethod
    def on(cls, table: Floats, quantities: Sequence[str]) -> "Form":
        size, columns = table.shape[1], dict(zip(quantities, table, strict=True))
        normal = (Verdict(0, {}, (), size),)
        return cls(columns, table=table, shared=np.empty((1, size)), all_normal=normal)


class Layout:
    """The rows of a table that has the stages' quantities, and last the process stages' verdict."""

    def __init__(self, quantities: Mapping[str, Sequence[str]]) -> None:
        self.quantities = quantities
        self.columns = [f"{name}.{one}" for name, all_ in quantities.items() for one in all_]
        rows = iter(range(len(self.columns)))
        self.rows = {name: {one: next(rows) for one in all_} for name, all_ in quantities.items()}
        self.height = len(self.columns) + 1

    def forms(self, table: Floats) -> dict[str, Form]:
        forms, top = {}, 0
        for name, quantities in self.quantities.items():
            forms[name] = Form.on(table[top : (top := top + len(quantities))], quantities)
        if PROCESS in forms:
            forms[PROCESS].shared = table[-1]
        return forms


@dataclass(slots=True, kw_only=True)
class Worksheet(Block):
    """A block with a form for each stage."""

    layout: Layout
    table: Floats
    forms: Mapping[str, Form]
    by_stage: Mapping[Stage[Any], Form]
    earlier: RingBuffer
    """The samples before these."""
    readings: Floats
    """The values as they came, before any stage distrusted some."""
    expected: Floats
    """A row for each sample: each input's expected value, and then each one's band."""
    threads: Executor | None = None
    failures: dict[str, Exception] = field(default_factory=dict)
    is_plain: bool = True
    """Whether every stage so far has given back its form."""

    @classmethod
    def of(
        cls,
        samples: Samples,
        earlier: RingBuffer,
        layout: Layout,
        stages: Mapping[str, Stage[Any]],
        *,
        live: bool,
    ) -> "Worksheet":
        table = np.empty((layout.height, len(samples)))
        forms = layout.forms(table)
        return cls(
            samples.times,
            samples.values,
            live,
            layout=layout,
            table=table,
            forms=forms,
            by_stage={stage: forms[name] for name, stage in stages.items()},
            earlier=earlier,
            readings=samples.values,
            expected=np.empty((len(samples), 2 * len(samples.tags))),
        )

    def begin(
        self, samples: Samples, out_of_service: Container[str], threads: Executor | None
    ) -> None:
        """Take as many samples as it was made for, whose values are floats in C order."""
        self.times, self.values, self.readings = samples.times, samples.values, samples.values
        self.out_of_service, self.threads, self.is_plain = out_of_service, threads, True
        self.table.fill(np.nan)
        self.expected.fill(np.nan)

    def enter(self, name: str, result: Result | Exception) -> None:
        """Take what a stage has made of the block."""
        form = self.forms[name]
        if result is form:
            self.results[name] = form
            return
        self.is_plain = False
        if isinstance(result, Exception):
            self.failures[name] = result
            form.table.fill(np.nan)
            return
        if result.columns is not form.columns:
            for quantity, column in result.columns.items():
                form.columns[quantity][:] = column
            result = replace(result, columns=form.columns)
        if result.distrusted is not None:
            self.values = np.ascontiguousarray(np.where(result.distrusted, np.nan, self.values))
        self.results[name] = result

    def run_together(self, stages: Mapping[str, Stage[Any]]) -> None:
        """Run stages that do not see each other's results, in threads if the block is long."""
        if self.threads and len(self.times) >= _LONG:
            found = list(self.threads.map(partial(attempt, block=self), stages.values()))
        else:
            found = [attempt(stage, self) for stage in stages.values()]
        for position, name in enumerate(stages):
            self.enter(name, found[position])

    def up_to(self, row: int) -> Samples:
        """Return a copy of the latest samples as they came, up to and including a row."""
        earlier = self.earlier
        rows = slice(max(row + 1 - earlier.capacity, 0), row + 1)
        latest = Samples(earlier.tags, self.times[rows], self.readings[rows])
        return Samples.join([earlier.latest(earlier.capacity - len(latest)), latest])

    def part(self, start: int, stop: int, stages: Mapping[str, Stage[Any]]) -> "Worksheet":
        """Return a worksheet of some rows, on which these stages go on from the results so far."""
        earlier = RingBuffer(self.earlier.tags, self.earlier.capacity)
        earlier.extend(self.up_to(start - 1))
        samples = Samples(earlier.tags, self.times[start:stop], self.readings[start:stop])
        part = Worksheet.of(samples, earlier, self.layout, stages, live=self.live)
        part.begin(samples, self.out_of_service, self.threads)
        part.values, part.expected = self.values[start:stop], self.expected[start:stop]
        part.results |= self.results
        return part

    def join(self, parts: Sequence["Worksheet"], names: Iterable[str]) -> None:
        """Enter what some stages have made of the parts into which the block was cut."""
        starts = np.cumsum([0, *(len(part.times) for part in parts[:-1])]).tolist()
        self.table[-1] = np.concatenate([part.table[-1] for part in parts])
        for name in names:
            if errors := [part.failures[name] for part in parts if name in part.failures]:
                self.enter(name, errors[0])
                continue
            form = self.forms[name]
            form.table[:] = np.hstack([part.forms[name].table for part in parts])
            verdicts = [
                _moved(verdict, start)
                for start, part in zip(starts, parts, strict=True)
                for verdict in part.results[name].verdicts
            ]
            shared = form.shared if name == PROCESS else None
            self.enter(name, Result(form.columns, verdicts, shared=shared))


def _moved(verdict: Verdict, start: int) -> Verdict:
    """Renumber a verdict on a part of a block by the block's rows."""

    def moved(found: Explanation) -> Explanation:
        return found if isinstance(found, Finding) else lambda row: found(row - start)

    abnormal = {key: moved(one) for key, one in verdict.abnormal.items()}
    return replace(verdict, row=verdict.row + start, abnormal=abnormal)


def form_for(stage: Stage[Any], block: Block) -> Form:
    """Return a stage's form on a worksheet, or else a new one."""
    if isinstance(block, Worksheet):
        return block.by_stage[stage]
    return Form.on(np.empty((len(stage.quantities), len(block.times))), stage.quantities)
