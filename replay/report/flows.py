"""Measured and reconciled values over a replay."""

from collections.abc import Container
from itertools import groupby

import numpy as np

from monitor.pipeline import Outcome, Pipeline
from monitor.stages.balances.accounting import WHOLE_DAY, accounting_table
from monitor.stages.balances.base import shared_settings
from replay.report.charts import Json, axis, series, tag_trend
from replay.report.thinning import Envelope

MOST_ACCOUNT_ROWS = 1500
MOST_CHARTS = 12
_BINS = 1024


def by_day(pipeline: Pipeline) -> Json:
    """Group the accounting table by day and shift, the latest days first, as many as fit."""
    shifts = pipeline.stages["reconcile"].summary()["accounts"]
    rows = accounting_table(shifts, pipeline.plant.timezone)
    days, room = [], MOST_ACCOUNT_ROWS
    grouped = [list(group) for _, group in groupby(rows, lambda row: row["day"])]
    for day in reversed(grouped):
        spans = [list(group) for _, group in groupby(day, lambda row: row["shift"])]
        days.append([span for span in spans if room > len(day) or span[0]["shift"] == WHOLE_DAY])
        if (room := room - len(day)) <= 0:
            break
    return {"days": days, "more": len(grouped) - len(days)}


class Flows:
    """Sets each period's reconciled values beside the means of its readings."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.plant = plant = pipeline.plant
        places = {column: row for row, column in enumerate(pipeline.columns)}
        tags = [tag for tag in plant.tags if f"reconcile.{tag}" in places]
        metered = [tag for tag in tags if plant.tags[tag].is_input]
        self.tags = [*metered, *(tag for tag in tags if not plant.tags[tag].is_input)]
        self.period = shared_settings(plant).period
        self._rows = [places[f"reconcile.{tag}"] for tag in self.tags]
        self._columns = [plant.inputs.index(tag) for tag in metered]
        self._earlier = np.zeros((0, len(metered)))
        self._envelope = Envelope(2 * len(tags), _BINS)
        # Of the measured values, the reconciled ones, the adjustments and their squares.
        self._sums, self._counts = np.zeros((2, 4, len(tags)))

    def add(self, outcome: Outcome) -> None:
        readings = np.vstack([self._earlier, outcome.samples.values[:, self._columns]])
        reconciled = outcome.table[self._rows]
        ends = np.flatnonzero(~np.isnan(reconciled).all(axis=0))
        stops = ends + len(self._earlier) + 1
        self._earlier = readings[-self.period :].copy()
        if not len(ends):
            return
        reconciled = reconciled[:, ends]
        edges = np.column_stack([np.maximum(stops - self.period, 0), stops]).ravel()[:-1]
        known = ~np.isnan(readings := readings[: stops[-1]])
        measured = np.full(reconciled.shape, np.nan)
        with np.errstate(all="ignore"):
            sums, counts = (
                np.add.reduceat(part, edges, dtype=float)[::2]
                for part in (np.where(known, readings, 0.0), known)
            )
            measured[: len(self._columns)] = (sums / counts).T
            moved = reconciled - measured
            parts = np.array([measured, reconciled, moved, moved**2])
            self._sums += np.nansum(parts, axis=2)
        self._counts += (~np.isnan(parts)).sum(axis=2)
        self._envelope.add(outcome.samples.times[ends], np.vstack([measured, reconciled]))

    def finish(self, alarmed: Container[str]) -> Json:
        """Return a table, and charts of the meters that had alarms or were adjusted most."""
        with np.errstate(all="ignore"):
            measured, reconciled, moved, squares = self._sums / self._counts
            share = np.nan_to_num(np.sqrt(squares) / np.abs(reconciled))
        order = sorted(
            range(len(self.tags)), key=lambda j: (self.tags[j] not in alarmed, -share[j])
        )
        times, table = self._envelope.points(self.period * self.plant.period)
        shown, charts = axis(times), []
        for j in [j for j in order if self._counts[1, j]][:MOST_CHARTS]:
            lines = [series("Measured", "measured", table[j])] if self._counts[0, j] else []
            lines.append(series("Reconciled", "expected", table[len(self.tags) + j]))
            charts.append(tag_trend(self.plant, self.tags[j], shown, lines, linked=True))
        rows = [(self.tags[j], measured[j], reconciled[j], moved[j]) for j in order]
        return {"rows": rows, "charts": charts, "period": self.period}
