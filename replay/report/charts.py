"""Charts as the JSON that static/charts.js draws."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.plant import Plant

Json = dict[str, Any]

_DIGITS = 4
_LARGEST = 1e30


def numbers(values: Floats) -> list[float | None]:
    """Round to the digits that a chart can show, and more where the level dwarfs the movement.

    >>> numbers(np.array([1.23456, np.nan, 9.87654])), numbers(np.array([1e6 + 0.25, 1e6 + 0.5]))
    ([1.235, None, 9.877], [1000000.25, 1000000.5])
    """
    values = np.clip(values, -_LARGEST, _LARGEST)
    digits = _DIGITS
    if len(known := values[~np.isnan(values)]):
        low, high = np.quantile(known, [0.1, 0.9])
        level, spread = max(abs(low), abs(high)), (high - low) or np.ptp(known)
        digits += int(np.clip(np.log10(level) - np.log10(spread), 0, 8)) if level and spread else 3
    return [None if v != v else float(f"{v:.{digits}g}") for v in values.tolist()]


def axis(times: Floats) -> list[int]:
    return list(times.astype(np.int64).tolist())


def moment(time: str) -> int:
    """Turn an ISO 8601 time into milliseconds."""
    return round(datetime.fromisoformat(time).timestamp() * 1000)


def series(name: str, role: str, values: Floats, *, sparse: bool = False) -> Json:
    """Describe a line. A sparse one has a value only now and then, and its points are joined."""
    known = values[~np.isnan(values)]
    if role == "limit" and len(known) and known.min() == known.max():
        return {"name": name, "role": role, "y": numbers(known[:1])[0]}
    return {"name": name, "role": role, "y": numbers(values), "sparse": sparse}


def trend(title: str, times: Sequence[int], lines: Sequence[Json], **more: Any) -> Json:
    return {"kind": "trend", "title": title, "x": times, "series": list(lines), **more}


def tag_trend(
    plant: Plant, tag: str, times: Sequence[int], lines: Sequence[Json], **more: Any
) -> Json:
    unit = plant.units[tag] if tag in plant.tags else ""
    return trend(plant.label(tag), times, lines, unit=unit, **more)


def score_trend(times: Sequence[int], scores: Floats, **more: Any) -> Json:
    lines = [series("Score", "statistic", scores), series("Limit", "limit", np.ones(1))]
    return trend("Process score", times, lines, log=True, **more)
