"""Accepting a way of running as normal: a model that knows it too, and forgets nothing."""

from copy import deepcopy
from typing import cast

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.methods.expected.blocks import CHANGE, LEVEL, MOVE, SWING
from monitor.methods.expected.limits import largest_statistics
from monitor.methods.expected.model import Learned
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.operating_points import CLEAR, distances, metric_of, unexplained
from monitor.model import Model
from monitor.stages.base import Block
from monitor.stages.operation import RUNNING, Operation
from monitor.stages.process import EXPECTED
from monitor.stages.process.model import ProcessModel
from monitor.stages.similarity import Similarity, opened

FEWEST_ROWS = 20
MOST_POINTS = 20

_USUAL = 2.5  # standard deviations within which a moving plant's history explains a tag
_CHANCE = 4.0  # standard errors
_SAME = 0.5  # standard deviations between two points that are one
_ROOM = 1.2  # times what a tag's own tests reach there
_HEADROOM = 2.0  # times what a chart reaches in a short stretch of noisier operation


def accept(model: Model, samples: Samples) -> Model:
    """Take the operation in the latter half of these samples as normal too.

    Totalisers must be given as their rates.
    """
    samples = samples.select(model.plant.inputs)
    mode, values = _latest_operation(model, samples)
    learned = deepcopy(model.learned)
    own = learned["modes"][mode]
    values = _add_point(ProcessModel(model.plant, own), own, values)
    learned[EXPECTED] = _extended(opened(model.plant, learned), mode, values).stored()
    if (constant := learned["stages"].get("sensors", {}).get("constant")) is not None:
        constant[(np.abs(samples.values - constant) > 1e-9 * np.abs(constant)).any(axis=0)] = np.nan
    period = {"from": iso(samples.times[0]), "until": iso(samples.times[-1]), "rows": len(samples)}
    summary = model.summary | {"accepted": [*model.summary.get("accepted", ()), period]}
    return Model(model.plant, learned, model.fingerprints, summary)


def _latest_operation(model: Model, samples: Samples) -> tuple[str, Floats]:
    """Return the last mode that has a model, and its rows less those of the change itself."""
    if not model.learned["modes"]:
        raise InputError("This unit has no process stage, so there is nothing to accept.")
    stretches = list(Operation(model.plant).split(samples)) if len(samples) else []
    running = [s for s in stretches if s.state == RUNNING and s.mode in model.learned["modes"]]
    mode = running[-1].mode if running else ""
    values = np.vstack(
        [samples.values[:0], *(samples.values[s.rows] for s in running if s.mode == mode)]
    )
    values = np.where(np.isinf(values), np.nan, values)[~np.isnan(values).all(axis=1)]
    if len(values) < FEWEST_ROWS:
        raise InputError(
            f"There are {len(values)} samples of this operation, and it takes {FEWEST_ROWS} to "
            "learn it. Try again when more have come."
        )
    return mode, values[len(values) // 2 :]


def _extended(stage: Similarity, mode: str, values: Floats) -> Learned:
    """Take the residuals that are left in these rows as normal too, and their scatter."""
    model, limits = stage.model, stage.model.limits
    stage.enter(mode)
    stage.tags["judged"] = stage.tags["own_past"] = stage.tags["low"] = stage.tags["high"] = 0
    expected = stage.update(Block(np.arange(len(values)), values)).shared
    for j, column in enumerate(model.columns):
        readings = (values[:, column] - stage.tags["centre"][j]) / model.scale[j]
        residuals = (values[:, column] - cast("Floats", expected)[:, column]) / model.scale[j]
        if np.isnan(residuals).all():
            continue
        level = float(np.nanmedian(residuals))
        if abs(level) > limits.tests[j, LEVEL].min() / 2:
            limits.normal[j] = min(limits.normal[j, 0], level), max(limits.normal[j, 1], level)
        reached = largest_statistics(readings, residuals - level, limits.tests.shape[2])
        noisier = max(
            reached[test, 0] / limits.tests[j, test, 0] for test in (LEVEL, CHANGE, SWING)
        )
        if noisier > 1:  # so few rows say little of the longer scales, so all are widened alike
            limits.tests[j, :MOVE] *= _HEADROOM * noisier
            limits.bands[j] *= _HEADROOM * noisier
        limits.tests[j] = np.maximum(limits.tests[j], _ROOM * reached)
    return model


def _add_point(process: ProcessModel, learned: Tree, values: Floats) -> Floats:
    """Add the rows' operating point to what a mode has learned, and return them without it."""
    reference, metric = process.reference, metric_of(process.reference.precision)
    scaled = np.ma.masked_invalid((values[:, reference.columns] - reference.mean) / reference.scale)
    offset = np.ma.filled(scaled.mean(axis=0), 0.0)
    if process.trusted:  # what is only the error of so short a mean would alarm for ever
        times = [correlation_time(column) for column in np.ma.filled(scaled - offset, 0.0).T]
        offset = unexplained(offset, metric, _CHANCE * np.sqrt(np.median(times) / len(values)))
    else:  # most of where such a plant stands is chance, and known already
        offset = unexplained(offset, metric, _USUAL)
        offset *= distances(offset, metric) >= CLEAR / 2
    fitted = {"offsets": np.zeros((1, len(offset))), "widths": np.ones((1, len(process.charts)))}
    points = learned["accepted"] = learned.get("accepted") or fitted
    apart = distances(points["offsets"] - offset, metric)
    if apart[place := int(apart.argmin())] > _SAME:
        if (place := len(apart)) > MOST_POINTS:
            raise InputError(
                f"The model knows {MOST_POINTS} further ways of running. Fit it again."
            )
        points["offsets"] = np.vstack([points["offsets"], offset])
        points["widths"] = np.vstack([points["widths"], fitted["widths"]])
    values = values.copy()
    values[:, reference.columns] -= points["offsets"][place] * reference.scale
    if process.votes:
        ratios = np.nan_to_num(process.ratios_of(values))
        if (np.quantile(ratios, 0.9, axis=1) > 1).any():  # it is noisier there, too
            apart = distances(points["offsets"] - points["offsets"][place], metric)
            alike = apart < CLEAR  # which the plant may be taken to be at
            needed = np.quantile(ratios, 0.99, axis=1) * _HEADROOM
            needed = np.maximum(needed, np.sqrt(needed.max()))  # a sum needs long to show it
            points["widths"][alike] = np.maximum(points["widths"][alike], needed)
    return values
