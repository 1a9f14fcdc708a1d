"""Measurements. Each module has `run(quick)`, which returns `Figure`s.

Machines are noisy, so speed and memory are stated as ratios between things measured in one run.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


class Figure(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        low, high = self.at_least, self.at_most
        return (low is None or self.value >= low) and (high is None or self.value <= high)


def best_times(*work: Callable[[], object], repeats: int = 5) -> list[float]:
    """Time the functions in turns, so that noise hits all alike, and return each one's best."""
    best = [float("inf")] * len(work)
    for _ in range(repeats):
        for position, function in enumerate(work):
            start = time.perf_counter()
            function()
            best[position] = min(best[position], time.perf_counter() - start)
    return best
