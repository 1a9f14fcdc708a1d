"""The report of a fit: what was left out, and the scores and loadings of what was learned."""

from pathlib import Path

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.known_faults import during, faults
from monitor.model import Model
from monitor.pipeline import LARGEST_BLOCK, Pipeline
from monitor.plant import Plant
from monitor.stages.operation import GAP, RUNNING, Operation, mode_label
from monitor.stages.totalisers import Totalisers
from replay import sentences
from replay.report import document
from replay.report.charts import Json, axis, moment, numbers, score_trend, series, tag_trend
from replay.report.thinning import Envelope, Spans, milliseconds

_BINS = 4096
_MOST_PERIODS, _MOST_MODES, _MOST_POINTS = 6, 6, 2000
_COMPONENTS, _LOADINGS, _SCREE = 3, 12, 12
_FURTHEST = 3  # radii; a point beyond is pulled in, or it would squeeze the rest into a dot
_RADIUS = 3.035  # holds 99% of a normal distribution in two dimensions


def write_fit_report(path: Path, model: Model, samples: Samples) -> None:
    plant, summary = model.plant, model.summary
    readings = samples.select(plant.inputs)
    samples = Totalisers(plant).rates(readings)
    odd = during(faults(model), samples.times)
    for period in summary["left_out"]:
        odd[period["row"] : period["row"] + period["rows"]] = True
    rows = {mode: np.zeros(len(samples), bool) for mode in model.learned["modes"]}
    for stretch in Operation(plant).split(samples):
        if stretch.state == RUNNING and stretch.mode in rows:
            rows[stretch.mode][stretch.rows] = True
    modes = {
        mode_label(plant, mode): _components(plant, learned["diagnosis"], samples, rows[mode], odd)
        for mode, learned in list(model.learned["modes"].items())[:_MOST_MODES]
    }
    longest = sorted(summary["left_out"], key=lambda period: -period["rows"])
    named = [period for period in longest if period["tags"]][:_MOST_PERIODS]
    headline, *verdict = *sentences.learned(summary), *sentences.to_expect(summary)
    document.write(
        path,
        "fit.html",
        plant.timezone,
        plant=plant,
        summary=summary,
        span=[moment(summary["from"]), moment(summary["until"])],
        headline=headline,
        verdict=verdict,
        cautions=summary["warnings"],
        history=_history(model, readings, odd) if modes else None,
        periods=[_period(plant, samples, p) for p in sorted(named, key=lambda p: p["row"])],
        modes=modes,
        smallest_steps=_smallest_steps(model),
        more_modes=len(rows) - len(modes),
        tags=[_tag(model, j, samples.values[:, j]) for j in range(len(plant.inputs))],
    )


def _history(model: Model, samples: Samples, odd: Bools) -> Json:
    pipeline, envelope, left_out = Pipeline(model.plant, model), Envelope(1, _BINS), Spans(200)
    row = pipeline.columns.index("process.score")
    for start in range(0, len(samples), LARGEST_BLOCK):
        block = samples[start : start + LARGEST_BLOCK]
        envelope.add(block.times, pipeline.update(block).table[[row]])
    left_out.mark(samples.times, odd, model.plant.period)
    times, table = envelope.points(model.plant.period)
    more = {"spans": left_out.joined(), "spans_name": "Left out", "linked": True}
    note = "the history, judged by its own model"
    return score_trend(axis(times), table[0], note=note, **more)


def _period(plant: Plant, samples: Samples, period: Tree) -> Json:
    """Chart the tag that had most to do with a period that was left out."""
    margin, tag = max(period["rows"], 6 * GAP), period["tags"][0]
    part = samples[max(period["row"] - margin, 0) : period["row"] + period["rows"] + margin]
    envelope = Envelope(1, 512)
    envelope.add(part.times, part.select((tag,)).values.T)
    times, table = envelope.points(plant.period)
    spans = [[moment(period["from"]), moment(period["until"]) + 1000 * plant.period]]
    lines, note = [series("Measured", "measured", table[0])], period["kind"]
    return tag_trend(plant, tag, axis(times), lines, note=note, spans=spans, spans_name="Left out")


def _components(plant: Plant, model: Tree, samples: Samples, rows: Bools, odd: Bools) -> Json:
    variances, loadings = np.linalg.eigh(np.linalg.inv(model["precision"]))
    variances, loadings = np.maximum(variances[::-1], 0), loadings[:, ::-1]
    loadings = loadings * np.sign(loadings[np.abs(loadings).argmax(axis=0), range(len(variances))])
    shares = 100 * variances / variances.sum()
    names = [f"Component {i} ({share:.0f}%)" for i, share in enumerate(shares[:_COMPONENTS], 1)]
    labels = [plant.label(plant.inputs[j]) for j in model["columns"]]

    def cloud(name: str, role: str, chosen: Bools) -> Json:
        picked = _spread(np.flatnonzero(chosen))
        with np.errstate(over="ignore"):
            scaled = (samples.values[picked][:, model["columns"]] - model["mean"]) / model["scale"]
        points = np.clip(np.nan_to_num(scaled), -1e9, 1e9) @ loadings[:, :2]
        reach = np.linalg.norm(points / np.sqrt(variances[:2]), axis=1) / (_FURTHEST * _RADIUS)
        x, y = points.T / np.maximum(reach, 1)
        times = axis(milliseconds(samples.times[picked]))
        return {"name": name, "role": role, "x": numbers(x), "y": numbers(y), "times": times}

    scores: Json | None = None
    if len(variances) > 1:
        clouds = [cloud("Normal", "points", rows & ~odd), cloud("Left out", "odd", rows & odd)]
        scores = {"kind": "cloud", "title": "Scores", "axes": names[:2]}
        scores |= {"note": "with the 99% ellipse; far points are pulled closer"}
        scores |= {"series": [one for one in clouds if one["x"]]}
        scores |= {"radii": numbers(_RADIUS * np.sqrt(variances[:2]))}
    bars = []
    for name, column in zip(names, loadings.T, strict=False):
        top = np.argsort(-np.abs(column), kind="stable")[:_LOADINGS]
        bars.append(_bars(name, [labels[j] for j in top], column[top], "the largest loadings"))
    ranks = [f"Component {i + 1}" for i in range(min(len(shares), _SCREE))]
    return {
        "scores": scores,
        "scree": _bars("Variance explained", ranks, shares[:_SCREE], "")
        | {"unit": "%", "least": _SCREE},
        "loadings": bars,
        "tags": len(labels),
        "needed": int((np.cumsum(shares)[:-1] < 90).sum()) + 1,
    }


def _smallest_steps(model: Model) -> Json | None:
    steps = model.summary.get("smallest_steps", {})
    sigmas = {tag: step["sigmas"] for tag, step in steps.items() if step["sigmas"] is not None}
    tags = sorted(sigmas, key=lambda tag: -sigmas[tag])[:_LOADINGS]
    names, values = (
        [model.plant.label(tag) for tag in tags],
        np.array([sigmas[tag] for tag in tags]),
    )
    note = "in times the tag's spread" + ", for the tags that need most" * (len(sigmas) > len(tags))
    return _bars("Smallest step caught", names, values, note) if tags else None


def _spread(rows: Ints) -> Ints:
    return rows[:: len(rows) // _MOST_POINTS + 1]


def _bars(title: str, names: list[str], values: Floats, note: str) -> Json:
    return {"kind": "bars", "title": title, "note": note, "names": names, "values": numbers(values)}


def _tag(model: Model, j: int, column: Floats) -> Json:
    tag = model.plant.inputs[j]
    known = column[np.isfinite(column)]
    levels = np.quantile(known, [0, 0.5, 1], method="lower").tolist() if len(known) else [None] * 3
    step = model.summary.get("smallest_steps", {}).get(tag, {})
    return {
        "tag": tag,
        "watched": sentences.expected_from(model.summary, tag),
        "levels": levels,
        "missing": 1 - len(known) / len(column),
        "step": step.get("step"),
        "sigmas": step.get("sigmas"),
    }
