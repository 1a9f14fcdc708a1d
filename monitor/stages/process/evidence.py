"""Test: from each tag's residuals to evidence.

For a normal tag the evidence is one ratio: its largest statistic over its limit. Once it is named,
it is followed at the shortest time scale that shows its departure clearly, and the evidence also
says how large that is, and whether it is over.
"""

import math

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined, subroutine
from monitor.methods.expected.blocks import (
    CHANGE,
    LATEST,
    LEVEL,
    MOVE,
    READING,
    RESIDUAL,
    SCATTER,
    SWING,
    SWUNG,
    add,
    agreed_change,
    beyond,
    block,
    extremes,
    forget,
    mean,
    past,
    swing,
)
from monitor.stages.process.policy import Policy, large_for
from monitor.stages.process.records import (
    COUNT,
    NORMAL,
    PENDING,
    Record,
    Records,
    Tracks,
)

_CLEAR = 2.0  # times its limit, at which a departure can be followed at a shorter scale
_NEAR = 2  # scales above that of a departure, which it reaches at once
_LIVELY = 3.0  # times the range of three blocks, which a reading's change seldom exceeds
_UNSURE = 2.0  # times the usual scatter, which shows that a predictor was lost or far off
_JUMP = 2  # scales at which a change is a jump


@inlined
def test(tag: Record, j: int, tracks: Tracks, limits: Floats, closed: int, policy: Policy) -> None:
    """Take a tag's residual, and test it at the scales up to `closed`, whose blocks are new."""
    scales, count = limits.shape[2], tracks.counts[COUNT]
    scatter = math.nan if math.isnan(tag["reading"]) else tag["scatter"]
    add(tracks.blocks, j, count, closed, (tag["reading"] - tag["implied"], tag["reading"], scatter))
    for scale in range(min(closed + 1, scales)):
        _test_scale(tag, j, scale, tracks.blocks, tracks.ratios, limits, count, policy.agreement)
    named, largest = tag["state"] != NORMAL, 0.0
    for scale in range(scales):
        for kind in (LEVEL, CHANGE, SWING):
            if tracks.ratios[j, kind, scale] > largest and not (named and kind == CHANGE):
                largest = tracks.ratios[j, kind, scale]
                if not named:
                    tag["test"], tag["time_scale"] = kind, scale
    tag["ratio"] = largest
    if named:
        _follow(tag, j, tracks, limits, policy)


@inlined
def _latest(blocks: Floats, j: int, scale: int, what: int, count: int) -> float:
    return extremes(blocks, j, scale, what, count, 0, LATEST)[1]


@subroutine
def _limit(tag: Record, j: int, kind: int, scale: int, limits: Floats, width: float) -> float:
    """Return a limit, widened as the expected value is `width` times less sure than usual."""
    limit = limits[j, kind, scale] * width
    if width > (1 if tag["short"] else _UNSURE):  # what a lost predictor knew does not average out
        lost = limits[j, kind, 0] ** 2 * (width * width - 1)
        limit = max(limit, math.sqrt(limits[j, kind, scale] ** 2 + lost))
    if kind == CHANGE:  # however little the others know, the tag's own past knows this much
        limit = min(limit, max(limits[j, CHANGE, scale], limits[j, MOVE, scale]))
    return limit  # type: ignore[no-any-return]


@inlined
def _level_limit(tag: Record, j: int, scale: int, limits: Floats, width: float) -> float:
    """A tag that was named for a change is held against where it was, and so as closely."""
    limit = _limit(tag, j, LEVEL, scale, limits, width)
    if tag["state"] != NORMAL and tag["test"] != LEVEL:
        limit = min(limit, _limit(tag, j, CHANGE, scale, limits, width))
    return limit


@inlined
def _test_scale(
    tag: Record,
    j: int,
    scale: int,
    blocks: Floats,
    ratios: Floats,
    limits: Floats,
    count: int,
    agreement: float,
) -> None:
    least, _, most, known = extremes(blocks, j, scale, RESIDUAL, count, 0, LATEST)
    if known < LATEST:
        ratios[j, LEVEL, scale] = ratios[j, CHANGE, scale] = ratios[j, SWING, scale] = 0.0
        return
    named, width = tag["state"] != NORMAL, _latest(blocks, j, scale, SCATTER, count)
    off = abs(beyond(least, most, tag["low"], tag["high"]))
    level = abs(beyond(least, most, tag["held"], tag["held"])) if named else off
    ratios[j, LEVEL, scale] = level / _level_limit(tag, j, scale, limits, width) if level else 0.0
    moved = abs(agreed_change(blocks, j, scale, count, agreement))
    if not tag["own_past"]:  # a change that leads to the expected value is no fault
        moved = min(moved, off)
    ratios[j, CHANGE, scale] = (
        moved / _limit(tag, j, CHANGE, scale, limits, width) if moved else 0.0
    )
    if scale or not count & 3:
        size = swing(blocks, j, scale, count)
        if named and size < abs(mean(blocks, j, scale, RESIDUAL, count, SWUNG) - tag["held"]):
            size = 0.0  # it has moved further than it swings
        usual = mean(blocks, j, scale, SCATTER, count, SWUNG)
        ratios[j, SWING, scale] = (
            size / _limit(tag, j, SWING, scale, limits, usual) if size else 0.0
        )


@subroutine
def _follow(tag: Record, j: int, tracks: Tracks, limits: Floats, policy: Policy) -> None:
    """Work out how large a named tag's departure is, and whether it is over."""
    blocks, ratios, count = tracks.blocks, tracks.ratios, tracks.counts[COUNT]
    for scale in range(limits.shape[2] - 1, -1, -1):
        shorter = scale < tag["time_scale"]
        if shorter and (
            ratios[j, LEVEL, scale] > _CLEAR or _is_outdated(tag, j, scale, tracks, limits)
        ):
            tag["time_scale"] = scale
        begins = tag["swing_scale"] < 0 and scale <= tag["time_scale"] + _NEAR
        if (begins or scale < tag["swing_scale"]) and ratios[j, SWING, scale] > (
            1 if begins else _CLEAR
        ):
            tag["swing_scale"] = scale
    if tag["swing_scale"] >= 0 and ratios[j, SWING, tag["swing_scale"]] < policy.back:
        tag["swing_scale"] = -1
    scale = tag["time_scale"]
    now = _latest(blocks, j, scale, RESIDUAL, count)
    if math.isnan(now):
        tag["back"] = -1
        return
    tag["departure"], tag["swings"] = now - tag["held"], tag["swing_scale"] >= 0
    waiting = tag["jumped"] and tag["worse"]  # for the on-delay, which outlasts the jump itself
    tag["jumped"] = _has_jumped(tag, j, tracks, policy.large_spreads) or waiting
    if tag["jumped"]:
        tag["large"] = min(tag["large"], policy.large_spreads)
    swung = swing(blocks, j, tag["swing_scale"], count) if tag["swings"] else 0.0
    tag["size"] = max(abs(tag["departure"]), swung)
    usual = tag["usual_low"] + tag["low"] <= now <= tag["usual_high"] + tag["high"]
    tag["ordinary"] = tag["wanders"] and usual and swung < tag["large"]
    limit = _level_limit(tag, j, scale, limits, _latest(blocks, j, scale, SCATTER, count))
    # A limit that has widened since, as when a predictor is named, brings no tag back.
    near = min(limit, tag["told_size"]) if tag["told_size"] else limit
    tag["back"] = abs(tag["departure"]) < policy.back * near and not tag["swings"]
    if tag["blind"] and limit > tag["told_size"] > 0:
        tag["back"] = -1  # without the predictors that are missing, the departure would not show


@inlined
def _is_outdated(tag: Record, j: int, scale: int, tracks: Tracks, limits: Floats) -> bool:
    """Whether a shorter scale shows that the tag is no longer where its own scale says."""
    blocks, count = tracks.blocks, tracks.counts[COUNT]
    said = _latest(blocks, j, tag["time_scale"], RESIDUAL, count)
    least, _, most, known = extremes(blocks, j, scale, RESIDUAL, count, 0, LATEST)
    limit = _level_limit(tag, j, scale, limits, _latest(blocks, j, scale, SCATTER, count))
    return known == LATEST and abs(beyond(least, most, said, said)) > limit


@inlined
def _has_jumped(tag: Record, j: int, tracks: Tracks, large: float) -> bool:
    blocks, count = tracks.blocks, tracks.counts[COUNT]
    for scale in range(min(_JUMP, tracks.ratios.shape[2])):
        if tracks.ratios[j, CHANGE, scale] > 1:
            step = _latest(blocks, j, scale, RESIDUAL, count) - past(
                blocks, j, scale, RESIDUAL, count
            )
            if step * tag["departure"] > 0 and abs(step) > large:
                return True
    return False


@subroutine
def _before(tag: Record, j: int, blocks: Floats, count: int) -> float:
    """Return the residual against which the test that found a departure held it."""
    scale = tag["time_scale"]
    before = past(blocks, j, scale, RESIDUAL, count)
    if tag["own_past"] and tag["test"] != LEVEL and not math.isnan(before):
        return before
    now = _latest(blocks, j, scale, RESIDUAL, count)
    return tag["held"] if math.isnan(now) else min(max(now, tag["low"]), tag["high"])


@subroutine
def suspicion(tag: Record, j: int, tracks: Tracks, limits: Floats) -> float:
    """Return a figure by which to choose among tags that are over their limits together.

    A fault in one tag moves the residuals of those that it predicts, but only its own reading.
    """
    blocks, count, scale = tracks.blocks, tracks.counts[COUNT], tag["time_scale"]
    size = _latest(blocks, j, scale, RESIDUAL, count) - _before(tag, j, blocks, count)
    low, before, high, _ = extremes(blocks, j, scale + 1, READING, count, 1, 3)
    moved = _latest(blocks, j, scale, READING, count) - before
    evidence: float = tag["ratio"] ** 2
    # A log-likelihood ratio on the scale of the evidence, given how lively the reading has been.
    doubt = (_LIVELY * (high - low)) ** 2 + limits[j, CHANGE, scale] ** 2
    agreement = size * (2 * moved - size) / doubt
    if tag["test"] == SWING or math.isnan(agreement):
        return evidence
    return evidence + min(agreement, evidence)


@subroutine
def furthest(tags: Records, tracks: Tracks) -> int:
    """Return the tag that best accounts for a chart over its limit, or -1 if none has a value.

    That is by its own tests, and by its latest samples, which those are slower to see.
    """
    best, most, count = -1, -1.0, tracks.counts[COUNT]
    for j in range(len(tags)):
        tag, squares = tags[j], 0.0
        for age in range(SWUNG):
            off = block(tracks.blocks, j, 0, RESIDUAL, count, age) - tag["held"]
            squares += 0.0 if math.isnan(off) else off * off
        band = (tag["own_band"] if tag["own_past"] else tag["band"]) * tag["scatter"]
        figure = tag["ratio"] + _CLEAR * math.sqrt(squares / SWUNG) / band
        if figure > most and not math.isnan(tag["reading"]):
            best, most = j, figure
    return best


@subroutine
def name(
    sources: Ints, tags: Records, j: int, tracks: Tracks, limits: Floats, policy: Policy
) -> None:
    """Hold a tag's past, and take back what its departure did to the tags that it predicts."""
    tag, blocks, ratios, count = tags[j], tracks.blocks, tracks.ratios, tracks.counts[COUNT]
    for scale in range(limits.shape[2]):
        if tag["test"] == LEVEL and ratios[j, CHANGE, scale] > 1:
            tag["test"], tag["time_scale"] = CHANGE, scale
    kind, scale = tag["test"], tag["time_scale"]
    width = _latest(blocks, j, scale, SCATTER, count)
    limit = _limit(tag, j, kind, scale, limits, width if width > 1 else 1.0)
    if math.isinf(limit):  # a chart has named it, and the history was too short for this test
        limit = tag["band"]
    tag["held"] = _before(tag, j, blocks, count)
    tag["large"] = large_for(limit, policy)
    tag["faintest"] = min(limit, tag["large"])
    tag["onset"] = count - ((SWUNG if kind == SWING else LATEST + 1) << 2 * scale)
    tag["swing_scale"] = scale if kind == SWING else -1
    tag["state"], tag["told_size"], tag["jumped"] = PENDING, 0.0, 0
    for i in range(len(tags)):
        for a in range(sources.shape[1]):
            if sources[i, a] == j and tags[i]["state"] == NORMAL:
                start_afresh(i, tracks, tag["onset"], scale + _NEAR)
                tags[i]["ratio"] = 0.0
    for k in range(limits.shape[2]):
        _test_scale(tag, j, k, blocks, ratios, limits, count, policy.agreement)
    _follow(tag, j, tracks, limits, policy)


@subroutine
def start_afresh(j: int, tracks: Tracks, since: int, scales: int) -> None:
    """Forget a tag's samples after number `since`, and their evidence, at its first scales."""
    forget(tracks.blocks, j, tracks.counts[COUNT], since, scales)
    for scale in range(min(scales, tracks.ratios.shape[2])):
        for kind in (LEVEL, CHANGE, SWING):
            tracks.ratios[j, kind, scale] = 0.0
