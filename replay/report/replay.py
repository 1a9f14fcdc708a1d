"""The report of a replay, gathered while it streams."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from monitor.core.errors import listing
from monitor.core.times import SECOND
from monitor.pipeline import Outcome, Pipeline
from monitor.stages.operation import GAP
from replay import sentences
from replay.report import document
from replay.report.calendar import Calendar
from replay.report.charts import Json, axis, moment, score_trend, series, tag_trend, trend
from replay.report.episodes import Episode, Episodes
from replay.report.evidence import evidence
from replay.report.flows import Flows, by_day
from replay.report.thinning import MOST_SPANS, Envelope, Spans
from replay.sentences import Summary, counted

_VALUES = 280_000  # in all charts of the whole replay together, which bounds the file's size
_MOST_BINS = 8192
_MOST_SOFT_SENSORS = 12
_SCORE = "process.score"
_BALANCE_TESTS = (("reconcile", "global_test", "global_limit"), ("bayes", "statistic", "limit"))
_MEANINGS = {
    "pca.t2": "distance within the main components",
    "pca.spe": "what the main components leave unexplained",
    "cpc.t2": "distance along the components that have changed",
    "dynamic.t2": "surprise in each sample, given those before",
    "dynamic.smoothed": "surprise that persists",
    "dynamic.per_tag": "surprise in the worst single tag",
    "cusum.statistic": "a small shift that adds up",
    "shewhart.statistic": "the tag or score furthest from its centre",
    "variability.divergence": "change in how the tags vary together",
    "variability.single": "change in one tag's variability",
    "reconcile.global_test": "how far the balances are from closing",
    "similarity.score": "the tag that is furthest from its expected value",
    "bayes.statistic": "evidence of a biased meter or a leak",
}


class ReplayReport:
    """Give it each outcome, and then have it write itself."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._plant = pipeline, pipeline.plant
        tests = [test for test in _BALANCE_TESTS if f"{test[0]}.{test[1]}" in pipeline.columns]
        self._statistics = [
            (f"{stage}.{statistic}", f"{stage}.{limit}")
            for stage, statistic, limit in (*pipeline.charts(), *tests)
        ]
        self._episodes = Episodes(pipeline)
        self._calendar = Calendar(self._plant, timed=pipeline.timed)
        self._soft = {
            tag: [column.replace("prediction", end, 1) for end in ("prediction", "lower", "upper")]
            for tag, column in self._episodes.expected.items()
            if column.startswith("soft_sensor.")
        }
        self._soft = dict(list(self._soft.items())[:_MOST_SOFT_SENSORS])
        self._names = [_SCORE] if pipeline.process else []
        self._names += [name for some in (*self._statistics, *self._soft.values()) for name in some]
        self._rows = [pipeline.columns.index(name) for name in self._names]
        self._targets = [self._plant.inputs.index(tag) for tag in self._soft]
        count = len(self._rows) + len(self._targets) + 1
        self._envelope = Envelope(count, min(_MOST_BINS, _VALUES // (2 * count + 4)))
        self._flows = Flows(pipeline) if "reconcile" in pipeline.stages else None
        self._unjudged, self._gaps = Spans(), Spans()
        self._missing = np.zeros(len(self._plant.inputs), np.int64)
        self._gap_count, self._lost = 0, 0.0
        self._last = np.zeros(0, np.int64)

    def add(self, outcome: Outcome) -> None:
        self._episodes.add(outcome)
        self._calendar.add(outcome)
        times, values, period = outcome.samples.times, outcome.samples.values, self._plant.period
        if not len(times):
            return
        absent = np.isnan(values)
        lacking = np.zeros(len(times))
        if absent.any():
            self._missing += absent.sum(axis=0)
            lacking += absent.sum(axis=1)
        table = [outcome.table[self._rows], values[:, self._targets].T, lacking]
        self._envelope.add(times, np.vstack(table))
        if self._flows:
            self._flows.add(outcome)
        if self._pipeline.process:
            self._unjudged.mark(times, np.isnan(outcome.abnormal), period)
        times, self._last = np.concatenate([self._last, times]), times[-1:].copy()
        steps = np.diff(times) / SECOND
        gaps = np.flatnonzero(steps > 1.5 * (self._plant.sample_period or np.inf))
        self._gap_count += len(gaps)
        self._lost += float((steps[gaps] - period).sum())
        for gap in gaps[steps[gaps] > GAP * period]:
            self._gaps.add(times[gap] // 10**6 + 1000 * period, times[gap + 1] // 10**6)

    def write(self, path: Path, summary: Summary) -> None:
        pipeline, plant, found = self._pipeline, self._plant, self._episodes
        span = [moment(summary["from"]), moment(summary["until"])]
        episodes = found.finish(span[1])
        ranked = sorted(episodes, key=lambda episode: episode.rank)
        alarmed = {key.partition(":")[2] for key in found.counts if key.startswith("instrument:")}
        model = pipeline.model.summary if pipeline.model else None
        document.write(
            path,
            "replay.html",
            plant.timezone,
            plant=plant,
            summary=summary,
            model=model,
            span=span,
            headline=sentences.alarms_raised(summary),
            verdict=list(self._verdict(summary, model)),
            cautions=list(self._cautions(summary, model)),
            foremost=ranked[:3],
            calendar=self._calendar.finish(),
            alarms=[self._section(episodes, drift=drift) for drift in (False, True)],
            counts=found.counts,
            timeline=self._timeline(summary),
            crowded=found.kinds["raised"] > MOST_SPANS,
            thinned=self._envelope.width,
            flows=self._flows.finish(alarmed) if self._flows else None,
            accounts=by_day(pipeline) if self._flows and summary["input"]["timed"] else None,
            missing=self._missing_by_tag(),
            gaps=(self._gap_count, self._lost),
            **self._trends(),
        )

    def _section(
        self, episodes: list[Episode], *, drift: bool
    ) -> tuple[str, list[tuple[Episode, Json]], list[Episode], int]:
        """Return a title, the alarms with charts, those without, and how many more there were."""
        found = self._episodes
        own = [episode for episode in episodes if (episode.event.category == "drift") == drift]
        count = found.opened["drift"] if drift else found.opened.total() - found.opened["drift"]
        explained = [(e, evidence(e, self._pipeline, found.expected)) for e in own if e.pieces]
        listed = [episode for episode in own if not episode.pieces]
        return "Drift" if drift else "Alarms", explained, listed, count - len(own)

    def _verdict(self, summary: Summary, model: Summary | None) -> Iterator[str]:
        found, label = self._episodes, self._plant.label
        yield from sentences.process_state(summary)
        if not self._pipeline.process:
            yield "No process stage ran, so nothing is said of the process as a whole."
        elif summary["unknown"] == summary["samples"]:
            yield "The process was never judged: it was stopped, or its values were missing."
        elif model and (expected := model["expected"]):
            share = sentences.percent(100 * expected["false_alarm_rate"])
            doubt = "" if expected["enough_history"] else ", from too short a history to be sure"
            yield f"The fit expects {share} in normal operation{doubt}."
        if raised := found.counts["process"]:
            stood = self._plant.span(found.seconds["process"])
            names = listing([label(tag) for tag, _ in found.named.most_common(3)])
            lead = "The process alarm stood" if raised == 1 else "In all, process alarms stood"
            most = " most often" if len(found.named) > 3 else ""
            yield f"{lead} for {stood}" + (f", and{most} pointed to {names}." if names else ".")
        if likes := [f"{name} ({n:,})" for name, n in found.resembled.most_common() if name]:
            yield f"Known faults that they resembled: {listing(likes, 5)}."
        if unknown := found.resembled[None]:
            yield f"Like no known fault: {unknown:,}."
        for category, lead in (("drift", "Drift"), ("instrument", "Instrument"), ("leak", "Leak")):
            if subjects := found.subjects(category):
                yield f"{lead} alarms pointed to {listing(map(label, subjects), 3)}."
        yield from sentences.tested_share(summary)
        if held := found.kinds["lapsed"]:
            yield f"{counted(held, 'further alarm')} came and went while held back in a flood."
        for tag in self._soft:
            if run := summary["stages"]["soft_sensor"]["targets"][tag].get("run"):
                error = f"{run['rmse']:.3g} {self._plant.tags[tag].unit}".strip()
                yield f"{label(tag)} was predicted with a typical error of {error}."
        yield from sentences.against_labels(summary)

    def _cautions(self, summary: Summary, model: Summary | None) -> Iterator[str]:
        yield from summary["warnings"]
        if model and summary["input"]["timed"]:
            ends = [[moment(part[key]) for part in (summary, model)] for key in ("from", "until")]
            if max(ends[0]) < min(ends[1]):
                yield (
                    "The model was fitted on some of these same times. False alarms are rarer "
                    "there than they will be on new data."
                )
        if model and (warnings := model["warnings"]):
            many = f"The fit gave {len(warnings):,} warnings, which are under Model below."
            yield many if warnings[1:] else f"From the fit: {warnings[0]}"

    def _timeline(self, summary: Summary) -> Json:
        labelled = Spans()
        for fault in summary.get("scores", {}).get("faults", ()):
            labelled.add(moment(fault["from"]), moment(fault["until"]))
        others = {"Labelled fault": labelled, "Not judged": self._unjudged, "No data": self._gaps}
        lanes = self._episodes.lanes()
        lanes += [
            {"name": name, "role": "label" if spans is labelled else "quiet", "spans": joined}
            for name, spans in others.items()
            if (joined := spans.joined())
        ]
        return {
            "kind": "timeline",
            "title": "When each alarm stood",
            "lanes": lanes,
            "linked": True,
        }

    def _trends(self) -> Json:
        steps, table = self._envelope.points(self._plant.period)
        times, columns = axis(steps), dict(zip(self._names, table, strict=False))
        statistics = []
        for statistic, limit in self._statistics:
            sparse = statistic.startswith(("reconcile.", "bayes."))
            lines = [
                series("Statistic", "statistic", columns[statistic], sparse=sparse),
                series("Limit", "limit", columns[limit], sparse=sparse),
            ]
            log, note = not statistic.startswith("bayes."), _MEANINGS.get(statistic, "")
            statistics.append(trend(statistic, times, lines, note=note, log=log, linked=True))
        soft = {}
        for (tag, names), lab in zip(self._soft.items(), table[len(columns) :], strict=False):
            lines = [
                series("Interval", "bound", columns[names[1]]),
                series("", "bound", columns[names[2]]),
                series("Predicted", "expected", columns[names[0]]),
                series("Laboratory", "points", lab),
            ]
            soft[tag] = tag_trend(self._plant, tag, times, lines, linked=True)
        lacking = [series("Tags", "measured", table[-1])] if self._missing.any() else []
        note = "the largest ratio of a statistic to its limit; above 1 is abnormal"
        return {
            "score": score_trend(times, columns[_SCORE], note=note, linked=True)
            if _SCORE in columns
            else None,
            "statistics": statistics,
            "soft": soft,
            "lacking": lacking and trend("Tags with no value", times, lacking, linked=True),
        }

    def _missing_by_tag(self) -> list[tuple[str, int]]:
        counts = zip(self._plant.inputs, self._missing.tolist(), strict=True)
        return sorted(((tag, n) for tag, n in counts if n), key=lambda pair: -pair[1])
