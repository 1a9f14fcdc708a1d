"""The `similarity` stage."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints, rounded
from monitor.core.stored import Tree
from monitor.methods.multivariate.baseline import modelled_columns
from monitor.methods.similarity import BLOCK, JUMP, RANGE
from monitor.methods.similarity.changes import Changes, News
from monitor.methods.similarity.learning import Learned, extended, held, learn
from monitor.methods.similarity.signals import Relations
from monitor.plant import Settings
from monitor.stages.base import Block, Reading, Result, Stage
from monitor.stages.history import History
from monitor.stages.process.wording import verdict_on
from monitor.stages.verdicts import Verdict
from monitor.stages.worksheet import form_for

if TYPE_CHECKING:
    from monitor.stages.process.reference import ReferenceAlarm

# For each test. Noise alone is often a little novel.
_DEFERENCE = (1.5, 2.25, 1.5, 1.5, 1.5, 1.5, 1.5)


class SimilaritySettings(Settings):
    """The [stages.similarity] table."""


class Similarity(Stage[SimilaritySettings]):
    """Judges each tag against its recent past and against like conditions, on a plant that moves.

    An upset raises the process alarm. Where the plant then stays, each tag that moved gets a drift
    alarm in its place. What it remembers belongs to the model, so `ProcessMonitor` saves it.
    """

    settings_type = SimilaritySettings

    @property
    def needs_model(self) -> bool:
        return True

    @property
    def quantities(self) -> Sequence[str]:
        return ("score", "limit")

    def fit(self, history: History) -> Sequence[str]:
        return self.fit_modes(history, {})

    def fit_modes(self, history: History, modes: Mapping[str, Bools]) -> Sequence[str]:
        """Learn one set of relations, about each mode's own means."""
        values, offsets = history.values, {}
        columns = modelled_columns(values, history.watched)
        if len(modes) > 1:
            values = values.copy()
            for mode, rows in modes.items():
                part = np.ma.masked_invalid(values[np.ix_(rows, columns)])
                offsets[mode] = np.ma.filled(
                    part.mean(axis=0), np.nanmean(history.values[:, columns], axis=0)
                )
                values[np.ix_(rows, columns)] -= offsets[mode]
            varied = np.isin(columns, modelled_columns(values.round(12), history.watched))
            columns, offsets = columns[varied], {mode: one[varied] for mode, one in offsets.items()}
        learned = learn(values, columns)
        self.learned = _stored(learned, offsets)
        return ()

    def defer(self, columns: Ints) -> None:
        """Widen the limits of tags that a trusted reference watches more sharply and quietly."""
        relations = self.learned["relations"]
        shared = np.isin(relations["columns"], columns)
        relations["limits"][:, shared] *= np.array(_DEFERENCE)[:, None]
        self.learned["smallest_steps"][shared] *= _DEFERENCE[JUMP]

    def start(self) -> None:
        learned = _opened(self.learned)
        self.changes = Changes(learned, self.plant.alarms.off_delay, self.plant.limit_margin)

    def enter(self, mode: str) -> None:
        if (offset := self.learned["offsets"].get(mode)) is not None:
            self.changes.centre_on(self.learned["relations"]["centre"] + offset)

    def interrupt(self) -> None:
        self.changes.interrupt()

    def update(self, block: Block) -> Result:
        return self.judge(block, block.values, None)

    def judge(self, block: Block, readings: Floats, reference: "ReferenceAlarm | None") -> Result:
        """Judge rows in step with the reference's alarm, since the two hand over together.

        `readings` are the values as they came, with those of known faulty instruments.
        """
        changes, size, row, form = self.changes, len(block.times), 0, form_for(self, block)
        form.table.fill(1.0)  # the limit, and the scores are written over it
        verdicts: list[Verdict] = []
        while row < size:
            busy = reference is not None and not reference.is_idle
            stop = reference.next_look(row, changes.count) if reference and busy else size
            start, (row, due) = row, changes.advance(block.values, form.table, row, stop)
            if due or busy:
                height, time = changes.height, int(block.times[row - 1])
                news = self._review(block, readings, reference, row)
                _hold(form.table[0, start:row], height, changes.height)
                verdicts += [verdict_on(one, self.plant, changes, row - 1, time) for one in news]
        return Result(form.columns, verdicts) if verdicts else form

    def _review(
        self, block: Block, readings: Floats, reference: "ReferenceAlarm | None", stop: int
    ) -> list[News]:
        """Decide on the row before `stop`, which is the last that was taken."""
        changes, excused = self.changes, partial(self._excused, block, readings, stop - 1)
        news = list(changes.review(excused, alarmed=bool(reference and reference.stands)))
        if reference:
            news += list(reference.follow(stop, changes, news))
        elif changes.upsets and changes.count % BLOCK == 0 and changes.have_settled():
            news += [*changes.hand_over(), News("settled")]
        return news

    def _excused(self, block: Block, readings: Floats, row: int) -> set[int]:
        columns, tags = self.changes.model.columns, self.plant.inputs
        faulty = np.isnan(block.values[row, columns]) & ~np.isnan(readings[row, columns])
        idle = (j for j, column in enumerate(columns) if tags[column] in block.out_of_service)
        return {*np.flatnonzero(faulty).tolist(), *(idle if block.out_of_service else ())}

    def expected(self, values: Floats, before: slice) -> Floats:
        """Return what the other tags imply of each, given how they all stood in the rows `before`.

        It leaves the stage's state alone, so any thread may call it.
        """
        model = self.changes.model
        levels = held((values[:, model.columns] - model.centre) / model.scale)
        residuals = levels @ model.regression
        implied = levels - residuals + np.median(residuals[before], axis=0)
        expected = np.full(values.shape, np.nan)
        expected[:, model.columns] = model.centre + implied * model.scale
        return expected

    def bands(self) -> Mapping[int, float]:
        """Return how far each column may now depart suddenly from what is expected."""
        changes = self.changes
        # The limit is on several samples in a row. Single ones scatter by 2 σ more, or 0.7 swings.
        widths = (changes.limits.current[JUMP] + 0.7 * changes.learned.swing) * changes.model.scale
        return dict(zip(changes.model.columns.tolist(), widths.tolist(), strict=True))

    def smallest_steps(self) -> Mapping[int, float]:
        steps = self.changes.learned.smallest_steps * self.plant.limit_margin
        return dict(zip(self.changes.model.columns.tolist(), steps.tolist(), strict=True))

    def readings(self) -> Iterable[Reading]:
        text = "How far a tag with a drift alarm has moved, in its engineering unit."
        model = self.changes.model
        for j, change in self.changes.lasting.items():
            if change.signal != RANGE:
                tag = self.plant.inputs[model.columns[j]]
                yield Reading("drift", change.size * float(model.scale[j]), text, tag)

    def summary(self) -> Mapping[str, Any]:
        model = self.changes.model
        raised = self.changes.limits.current[JUMP] / model.limits[JUMP]
        return {
            "drift": {reading.tag: rounded(reading.value) for reading in self.readings()},
            "raised_limits": {
                self.plant.inputs[model.columns[j]]: rounded(raised[j], 3)
                for j in np.flatnonzero(raised >= 2)
            },
        }


def also_remembering(tree: Tree, mode: str, values: Floats) -> Tree:
    """Return what the stage has learned, extended by these rows of a mode."""
    learned, values = _opened(tree), values.copy()
    values[:, learned.relations.columns] -= tree["offsets"].get(mode, 0.0)
    return _stored(extended(learned, values), tree["offsets"])


def _stored(learned: Learned, offsets: Mapping[str, Floats]) -> Tree:
    return learned._asdict() | {"relations": learned.relations._asdict(), "offsets": offsets}


def _opened(tree: Tree) -> Learned:
    learned = Learned._make(tree[key] for key in Learned._fields)
    return learned._replace(relations=Relations(**tree["relations"]))


def _hold(scores: Floats, before: float, last: float) -> None:
    """Keep the scores above 1 just while a tag is upset. Only the last row can change that."""
    latest = scores.item(-1)
    if before:
        np.maximum(scores, before, out=scores)
    elif len(scores) > 1:
        np.minimum(scores, 1.0, out=scores)
    if not math.isnan(latest):
        scores[-1] = max(latest, last) if last else min(latest, 1.0)
