"""Fitting the process stages of one mode of operation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monitor.core.arrays import Bools, Floats, runs
from monitor.core.errors import InputError
from monitor.core.stored import Tree
from monitor.methods.multivariate import ROUGH_NOISE
from monitor.methods.multivariate.baseline import modelled_columns
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.diagnosis import (
    Reference,
    diagnose,
    from_the_mean,
    given_the_others,
)
from monitor.methods.multivariate.screening import MOST_LEFT_OUT, Upset, screen
from monitor.plant import Plant
from monitor.stages.base import Block, Detector
from monitor.stages.history import History, Roughness
from monitor.stages.process import trust
from monitor.stages.process.calibration import joint_factors, outlying_rows, sustained
from monitor.stages.process.model import make_detectors, reference_of

_SETTLED = 30  # samples
_BLOCK = 4096  # rows that are scored at a time, to bound the memory


@dataclass(frozen=True)
class Training:
    """What a `ProcessModel` needs, and what the user should hear of how it was learned."""

    learned: Tree
    history: History
    """Less the upsets."""
    upsets: list[Upset]
    held_out: int
    """The rows on which the limits were set."""
    abnormal: int
    """How many of them are over a limit."""
    correlation_time: float
    """Of the slowest tags, in samples."""
    warnings: list[str]


def fit_process_model(plant: Plant, history: History) -> Training:
    """With the default stages, the history also decides which charts have a vote."""
    detectors = make_detectors(plant)
    conditions = np.array([plant.tags[tag].condition for tag in history.tags])
    if (history.watched & ~conditions).any():  # a chart would alarm on them like on any other
        history = replace(history, watched=history.watched & ~conditions)
    history, upsets, ratios, chosen = _choose_reference(plant, history, detectors)
    chosen["votes"] = list(detectors) if chosen["trusted"] else trust.calibrated(ratios, detectors)
    ratios = {
        name: one for name, one in ratios.items() if name.partition(".")[0] in chosen["votes"]
    }
    warnings = [text for detector in detectors.values() for text in detector.fit(history)]
    factors = joint_factors(ratios, plant.false_alarm_rate)
    learned = {
        "stages": {name: detector.learned for name, detector in detectors.items()},
        "factors": factors,
        "sustained": {name: sustained(ratios[name] / factors[name]) for name in factors},
        "trust": chosen,
        "diagnosis": reference_of(history)._asdict(),
    }
    if plant.adaptation and chosen["votes"]:
        from monitor.stages.process.adaptation import starting_window

        learned["window"] = starting_window(history, plant.adaptation.window)
    scores = np.fmax.reduce([ratios[name] / factors[name] for name in factors] or [np.zeros(0)])
    over = scores[~np.isnan(scores)] > plant.limit_margin
    times = [correlation_time(history.values[:, j]) for j in history.baseline.columns]
    counts = len(over), int(over.sum())
    return Training(
        learned, history, sorted(upsets), *counts, float(np.quantile(times, 0.9)), warnings
    )


def _suspects(values: Floats, reference: Reference) -> list[int]:
    views = given_the_others(values, reference), from_the_mean(values, reference)
    return [suspect.column for suspect in diagnose(views, len(values))]


def _choose_reference(
    plant: Plant, whole: History, detectors: Mapping[str, Detector[Any]]
) -> tuple[History, list[Upset], dict[str, Floats], Tree]:
    """Return the history to fit on, what was left out, the held-out ratios, and the trust."""
    chooses, moving = plant.stages is None, ""
    history, upsets, rough = (
        _screened(whole, gross_only=False) if plant.robust else (whole, [], False)
    )
    if rough or trust.is_restless(upsets, whole):
        moving = trust.RESTLESS
    wandering = trust.wandering(history) if chooses and not moving else []
    if 2 * len(wandering) > len(modelled_columns(history.values, history.watched)):
        moving, wandering = trust.WANDERING, []
    ratios: dict[str, Floats] = {}
    if not moving:
        watched = history.watched & ~np.isin(np.arange(len(history.tags)), wandering)
        history, upsets, ratios = _held_out(
            plant, replace(history, watched=watched), upsets, detectors
        )
        restless = trust.RESTLESS if trust.is_restless(upsets, whole) else ""
        moving = restless or trust.misfit(joint_factors(ratios, trust.RATE))
    if moving and (chooses or trust.is_much(upsets, whole) or not ratios):
        # What looked like upsets is how this plant runs.
        history, upsets, _ = (
            _screened(whole, gross_only=True) if plant.robust else (whole, [], False)
        )
        ratios, wandering = {}, []
        if not chooses or moving != trust.WANDERING:
            history, upsets, ratios = _held_out(plant, history, upsets, detectors)
    found = {"trusted": not (moving and chooses), "moving": moving}
    return history, upsets, ratios, found | {"wandering": wandering}


def _held_out(
    plant: Plant, history: History, upsets: list[Upset], detectors: Mapping[str, Detector[Any]]
) -> tuple[History, list[Upset], dict[str, Floats]]:
    for detector in detectors.values():
        detector.survey(history)
    ratios = _held_out_ratios(detectors, history)
    # The detectors see things that the screening cannot, such as a broken exact relation.
    if plant.robust and not history.rough and ratios:
        odd = outlying_rows(ratios)
        if 0 < odd.sum() < MOST_LEFT_OUT / 2 * history.usable.sum():
            values, history = history.values, history.without(odd)
            reference = reference_of(history)
            upsets = upsets + [
                Upset(start, stop, _suspects(values[start:stop], reference), 0.0)
                for start, stop in runs(odd)
                if odd[start]
            ]
            ratios = _held_out_ratios(detectors, history)
    return history, upsets, ratios


def _screened(history: History, *, gross_only: bool) -> tuple[History, list[Upset], bool]:
    columns = modelled_columns(history.values, history.watched).tolist()
    upsets, tolerance = screen(history.values, columns, rough=gross_only)
    history = history.without(left_out(upsets, len(history.times))) if upsets else history
    if tolerance is not None:
        noise = np.zeros(len(history.tags))
        columns = modelled_columns(history.values, history.watched).tolist()
        noise[columns] = [ROUGH_NOISE * np.nanvar(history.values[:, j]) for j in columns]
        history = replace(history, rough=Roughness(noise, tolerance))
    return history, upsets, tolerance is not None


def left_out(upsets: Iterable[Upset], rows: int) -> Bools:
    odd = np.zeros(rows, bool)
    for upset in upsets:
        odd[upset.start : upset.stop] = True
    return odd


def _held_out_ratios(detectors: Mapping[str, Detector[Any]], history: History) -> dict[str, Floats]:
    """Return each chart's statistic over its nominal limit, from models that never saw the row."""
    detectors = {name: detector for name, detector in detectors.items() if detector.calibrated}
    ratios = {
        f"{name}.{chart}": np.full(len(history.times), np.nan)
        for name, detector in detectors.items()
        for chart in detector.charts
    }
    for rows, rest in history.folds() if detectors else ():
        # A short fold is run over several times, or moving averages would never reach their level.
        length = rows.stop - rows.start
        played = np.tile(np.arange(rows.start, rows.stop), -(-_SETTLED // length))
        for name, detector in detectors.items():
            try:
                detector.fit(rest)
            except InputError:  # too little is left; the fit on all rows has the last word
                continue
            detector.start()
            for part in np.array_split(played, -(-len(played) // _BLOCK)):
                columns = detector.update(Block(history.times[part], history.values[part])).columns
                for statistic, limit in detector.charts.items():
                    ratio = columns[statistic] / columns[limit]
                    ratios[f"{name}.{statistic}"][part[-length:]] = ratio[-length:]
            detector.interrupt()  # which lets go of the room that it kept for such blocks
        del rest  # a copy of the history, which should go before the next is made
    for ratio in ratios.values():
        ratio[~history.usable] = np.nan
    return ratios
