"""Expect: from a sample to each tag's expected value and band.

The expected value is what the other tags imply. For a tag of which they say little, the residual of
its own recent past is added. Once a tag is named, that is held at what it was before the onset, and
the tag predicts no other.
"""

import math

from monitor.core.arrays import Floats
from monitor.core.compiled import inlined, subroutine
from monitor.methods.expected.blocks import MOVE, READING, RESIDUAL, beyond, block, past
from monitor.methods.expected.regression import (
    FURTHEST,
    WARM,
    Factors,
    Regressions,
    factorise,
    predict,
)
from monitor.stages.process.records import AGE, COUNT, NORMAL, Record, Records, Tracks


@inlined
def expect(
    model: Regressions, factors: Factors, tags: Records, tracks: Tracks, limits: Floats, row: Floats
) -> None:
    """Take a row of readings, and work out what the others imply of each tag."""
    for j in range(len(tags)):
        tag = tags[j]
        reading = (row[tag["column"]] - tag["centre"]) / tag["scale"]
        tag["reading"] = math.copysign(FURTHEST, reading) if abs(reading) > FURTHEST else reading
        tag["spike"] = _spike(tag, j, tracks, limits[j, MOVE, 0])
    for j in range(len(tags)):
        tag = tags[j]
        every, used = _take_predictors(model, tags, j, tracks.inputs, tracks.counts[AGE])
        if used != tag["used"]:
            tag["used"], tag["short"], tag["bridge"] = used, used != every, 0.0
            if tag["own_past"] and used != every:
                tag["bridge"] = _lost(model, factors, j, tracks.inputs, every, used)
        if used != factors.used[j]:
            factorise(model, factors, j, used)
        implied, scatter = predict(model, factors, j, tracks.inputs)
        tag["implied"] = min(max(implied + tag["bridge"], tag["least"]), tag["most"])
        tag["scatter"] = max(scatter / tag["usual_scatter"], 1.0)


@inlined
def conclude(tag: Record, j: int, tracks: Tracks) -> tuple[float, float]:
    """Return a tag's expected value and the half width of its band, in its own unit."""
    offset, band = tag["held"], tag["band"]
    if tag["own_past"] or tag["low"] < tag["high"]:
        blocks, before = tracks.blocks, tracks.counts[COUNT] - 1
        recent = past(blocks, j, min(1, blocks.shape[1] - 2), RESIDUAL, before)
        if math.isnan(recent):
            recent = past(blocks, j, 0, RESIDUAL, before)
        if tag["own_past"] and not math.isnan(recent):
            band = tag["own_band"]
        if tag["state"] == NORMAL and not math.isnan(recent):
            offset = recent if tag["own_past"] else min(max(recent, tag["low"]), tag["high"])
            tag["held"] = offset
    tag["expected"] = tag["implied"] + offset
    return tag["expected"] * tag["scale"] + tag["centre"], band * tag["scatter"] * tag["scale"]


@subroutine
def take_as_normal(model: Regressions, tags: Records, j: int, tracks: Tracks) -> None:
    """Make the level at which a named tag stands its own past, and one that is normal for it."""
    tag = tags[j]
    tag["held"] += tag["departure"]
    tag["low"], tag["high"] = min(tag["low"], tag["held"]), max(tag["high"], tag["held"])
    tag["onset"] = 0
    for i in range(len(tags)):
        for a in range(model.sources.shape[1]):
            if model.sources[i, a] == j:  # its lags were given the level that was held
                tracks.inputs[i, a] += tag["departure"]


@inlined
def is_credible(tag: Record, reading: float) -> bool:
    """Whether a reading is near enough to the tag's history for its relations to be known there."""
    return bool(tag["least"] <= reading <= tag["most"])


@inlined
def _spike(tag: Record, j: int, tracks: Tracks, limit: float) -> float:
    """Return how far the reading of two samples ago was a spike, which no lag should remember."""
    before = tracks.counts[COUNT] - 1
    then = block(tracks.blocks, j, 0, READING, before, 1)
    earlier, now = block(tracks.blocks, j, 0, READING, before, 3), tag["reading"]
    far = abs(beyond(then, then, min(earlier, now), max(earlier, now))) > limit
    known = not math.isnan(earlier + now) and is_credible(tag, then)
    return then - (earlier + now) / 2 if far and known and tag["state"] == NORMAL else 0.0


@inlined
def _take_predictors(
    model: Regressions, tags: Records, j: int, inputs: Floats, age: int
) -> tuple[int, int]:
    """Move a tag's lags on. Return a bit for each predictor, and for each that can serve."""
    every = used = blind = 0
    for a in range(model.sources.shape[1]):
        if model.sources[j, a] < 0:
            break
        source, lag = tags[model.sources[j, a]], model.lags[j, a]
        missing = math.isnan(source["reading"])
        sound = source["state"] == NORMAL and is_credible(source, source["reading"])
        every |= 1 << a
        used |= (sound and age >= WARM * lag) << a
        blind |= missing or age < WARM * lag
        value = source["reading"] if sound else source["expected"]  # which keeps the lag in step
        pace = 1 / (1 + min(lag, age))
        inputs[j, a] += (value - inputs[j, a]) * pace - source["spike"] * pace * (1 - pace) ** 2
    tags[j]["blind"] = blind
    return every, used


@subroutine
def _lost(
    model: Regressions, factors: Factors, j: int, inputs: Floats, every: int, used: int
) -> float:
    """Return what the predictors that drop out would add, were they as expected."""
    factorise(model, factors, j, every)
    whole = predict(model, factors, j, inputs)[0]
    factorise(model, factors, j, used)
    return whole - predict(model, factors, j, inputs)[0]
