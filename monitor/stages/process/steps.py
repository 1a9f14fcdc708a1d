"""Expect, test and decide, one sample after another, until there is news."""

import math

from monitor.core.arrays import Floats
from monitor.core.bound import relock, unlock
from monitor.core.compiled import bindable, inlined, subroutine
from monitor.methods.expected.blocks import CHANGE, KEPT, LATEST, LEVEL, closing
from monitor.methods.expected.regression import Factors, Regressions
from monitor.stages.process.evidence import furthest, name, start_afresh, suspicion, test
from monitor.stages.process.expect import conclude, expect, is_credible, take_as_normal
from monitor.stages.process.policy import AGED, Policy, decide, may_lead
from monitor.stages.process.records import (
    AGE,
    CHARTED,
    COUNT,
    NORMAL,
    PENDING,
    SPENT,
    Record,
    Records,
    Tracks,
)

TIME, CHART, SUMS, SCORE = range(4)
"""The work table's rows: the times, and the largest ratios of the charts, sums and tags."""


@bindable
def advance(
    model: Regressions,
    factors: Factors,
    limits: Floats,
    policy: Policy,
    votes: bool,
    tags: Records,
    tracks: Tracks,
    values: Floats,
    work: Floats,
    out: Floats,
    start: int,
) -> int:
    """Take rows from `start` on. Return the first with news of a tag, or else their number.

    `out` receives each column's expected value, and then each one's band. Unless the tags' own
    tests have `votes`, they only say which tags are behind a chart that is over its limit.
    """
    thread, row, counts = unlock(len(values) - start), start, tracks.counts
    while row < len(values):
        counts[COUNT] += 1
        # A sum takes long to fall, so it must not speak again for a fault that has been told.
        counts[SPENT] &= work[SUMS, row] > 1
        chart = max(work[CHART, row], 0.0 if counts[SPENT] else work[SUMS, row])
        counts[CHARTED] = counts[CHARTED] + 1 if chart > 1 else 0
        closed, score = closing(counts[COUNT], limits.shape[2]), math.nan
        for scale in range(closed + 1):
            tracks.times[scale, (counts[COUNT] >> 2 * scale) & (KEPT - 1)] = work[TIME, row]
        expect(model, factors, tags, tracks, limits, values[row])
        counts[AGE] += 1
        busy = counts[CHARTED] > 0
        for j in range(len(tags)):
            tag = tags[j]
            expected, band = conclude(tag, j, tracks)
            out[row, tag["column"]], out[row, values.shape[1] + tag["column"]] = expected, band
            test(tag, j, tracks, limits, closed, policy)
            busy |= tag["state"] != NORMAL or tag["ratio"] > 1
            if votes and not (math.isnan(tag["reading"]) or is_credible(tag, tag["reading"])):
                counts[CHARTED] = -policy.together_if_slow  # a wild reading lingers in the charts
            ratio = tag["ratio"] / tag["margin"] if tag["judged"] else 0.0
            if not (math.isnan(tag["reading"]) or ratio <= score):
                score = ratio
        work[SCORE, row] = score
        if busy and _judge(model, limits, policy, votes, tags, tracks, chart):
            break
        row += 1
    relock(thread)
    return row


@subroutine
def _judge(
    model: Regressions,
    limits: Floats,
    policy: Policy,
    votes: bool,
    tags: Records,
    tracks: Tracks,
    chart: float,
) -> bool:
    """Name at most one further tag, move the named ones on, and say whether there is news."""
    standing, best, most, news = 0, -1, -1e300, False
    for j in range(len(tags)):
        tag = tags[j]
        standing += tag["state"] > PENDING
        tracks.counts[SPENT] |= votes and tag["state"] > PENDING and tag["ratio"] > 1
        likely = tag["state"] == NORMAL and tag["ratio"] > policy.suspect and tag["judged"]
        if likely and not math.isnan(tag["reading"]):
            figure = suspicion(tag, j, tracks, limits)
            if figure > most:
                best, most = j, figure
    if best >= 0 and tags[best]["ratio"] > 1:  # else the likelier culprit has yet to show
        name(model.sources, tags, best, tracks, limits, policy)
        tags[best]["worse"] = LATEST - 1  # the samples that its test has seen already
    led = -1
    if not standing and tracks.counts[CHARTED] >= policy.on_delay:
        led = _charted(model, limits, policy, votes, tags, tracks, chart)
    for j in range(len(tags)):
        tag, was = tags[j], tags[j]["state"]
        if was != NORMAL:
            over = j == led or ((votes or chart > 1) and tag["ratio"] > tag["margin"])
            decide(tag, over, standing == 1 and chart > tag["margin"], tracks.counts[COUNT], policy)
            if tag["state"] == NORMAL:
                standing -= was > PENDING
                if tag["news"] == AGED:
                    take_as_normal(model, tags, j, tracks)
                release(tag, j, tracks, was > PENDING or tag["time_scale"] == 0)
            news |= tag["news"] > 0
    return news


@inlined
def _charted(
    model: Regressions,
    limits: Floats,
    policy: Policy,
    votes: bool,
    tags: Records,
    tracks: Tracks,
    chart: float,
) -> int:
    """Put a chart that has been over its limit for the on-delay down to a tag, if it may lead."""
    j = furthest(tags, tracks)
    if j < 0 or not may_lead(tags[j], chart, votes, policy):
        return -1
    tag = tags[j]
    if tag["state"] == NORMAL:
        kind = CHANGE if tag["own_past"] else LEVEL
        if abs(tag["reading"] - tag["expected"]) > limits[j, kind, 0] * tag["scatter"]:
            tag["test"], tag["time_scale"] = kind, 0  # before its tests have seen three samples
        elif tag["ratio"] < policy.suspect:  # or have found anything
            tag["test"], tag["time_scale"] = kind, min(1, limits.shape[2] - 1)
        name(model.sources, tags, j, tracks, limits, policy)
    tags[j]["worse"] = policy.on_delay
    return j


@subroutine
def release(tag: Record, j: int, tracks: Tracks, forgotten: bool) -> None:
    """Let a tag be normal again. Its departure is `forgotten`, so that it blinds no later test."""
    since = tag["onset"] if forgotten else tracks.counts[COUNT]
    start_afresh(j, tracks, since, tracks.blocks.shape[1])
    tag["state"] = NORMAL
