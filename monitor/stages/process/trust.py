"""Whether a history shows a steady plant, and which charts can be calibrated on it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.multivariate import FOLDS
from monitor.methods.multivariate.baseline import modelled_columns
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.screening import Upset
from monitor.stages.history import History

RATE = 0.01  # of false alarms at which limits are compared, whatever the plant file asks for

RESTLESS = "some tag is often doing something new"
WANDERING = "most tags wander, and the history does not show how far"

_UPSETS = 4  # that a steady plant's history may hold, and one more for each `_APART` rows
_APART = 10_000
_MUCH = 0.1  # of the rows
_SWINGS = 8  # correlation times that it takes to know a tag's range
_LEEWAY = 5  # times the rate of false alarms, which a limit may give in one part of the history
_CURVED = 0.2  # of the tags
_MISFIT = 2.3  # times the limits of theory. Steady plants need up to 2


def is_restless(upsets: Sequence[Upset], history: History) -> bool:
    """Whether what the screening took for upsets comes too often to be anything but normal."""
    count = sum(upset.stop - upset.start > 2 for upset in upsets)
    return count > _UPSETS + int(history.usable.sum()) // _APART


def is_much(upsets: Sequence[Upset], history: History) -> bool:
    return bool(sum(upset.stop - upset.start for upset in upsets) > _MUCH * history.usable.sum())


def wandering(history: History) -> list[int]:
    """Return the columns that the history holds too few swings of."""
    rows = history.usable.sum()
    columns = modelled_columns(history.values, history.watched).tolist()
    return [j for j in columns if _SWINGS * correlation_time(history.values[:, j]) > rows]


def misfit(factors: Mapping[str, float]) -> str:
    """Say so if each part of the history is too unlike the rest, by the charts' held-out limits."""
    factor = float(np.median(list(factors.values()) or [1.0]))
    if factor <= _MISFIT:
        return ""
    return f"the parts of its history differ so that limits would be {factor:,.1f} times as wide"


def calibrated(ratios: Mapping[str, Floats], stages: Iterable[str]) -> list[str]:
    """Return the stages whose limits, set on the rest of the history, hold in each part of it."""
    found = []
    for stage in stages:
        own = [ratio for name, ratio in ratios.items() if name.partition(".")[0] == stage]
        if own and all(_holds(ratio[~np.isnan(ratio)]) for ratio in own):
            found.append(stage)
    return found


def allow_for_curves(trust: Tree, first_regions: Ints) -> None:
    """Take the vote from `cpc` if many tags need several regions to be predicted.

    Its limit rests on straight lines, and a curve leaves them ever faster towards its ends.
    """
    if np.mean(np.diff(first_regions) > 1) >= _CURVED:
        trust["votes"] = [name for name in trust["votes"] if name != "cpc"]


def _holds(ratio: Floats) -> bool:
    parts = np.array_split(np.arange(len(ratio)), FOLDS)
    return len(ratio) >= FOLDS / RATE and all(
        np.mean(ratio[part] > np.quantile(np.delete(ratio, part), 1 - RATE)) <= _LEEWAY * RATE
        for part in parts
    )
