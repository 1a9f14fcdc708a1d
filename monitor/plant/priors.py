"""What a plant file may say about a tag's distribution."""

import math
import statistics
from typing import Self

from pydantic import model_validator

from monitor.core.errors import InputError, SettingError, listing
from monitor.plant.settings import Settings

CORNERS = {"uniform": (0, 0, 1, 1), "triangular": (0, 1, 1, 2), "trapezoidal": (0, 1, 2, 3)}


class Prior(Settings):
    """One distribution, by name."""

    uniform: tuple[float, float] | None = None
    """The lowest and highest value."""
    triangular: tuple[float, float, float] | None = None
    """The lowest, likeliest and highest value."""
    trapezoidal: tuple[float, float, float, float] | None = None
    """The lowest value, the ends of the flat top, and the highest value."""
    normal: tuple[float, float] | None = None
    """The mean and standard deviation."""
    lognormal: tuple[float, float] | None = None
    """The mean and standard deviation of the quantity itself, not of its logarithm."""
    gamma: tuple[float, float] | None = None
    """The mean and standard deviation."""
    beta: tuple[float, float] | None = None
    """The mean and standard deviation of a share between 0 and 1."""
    samples: tuple[float, ...] | None = None
    """Values drawn from the distribution."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(numbers is not None for _, numbers in self) != 1:
            raise InputError(f"Give exactly one of {listing(type(self).model_fields)}.")
        if problem := flaw(*self.chosen):
            raise SettingError([self.chosen[0]], problem)
        return self

    @property
    def chosen(self) -> tuple[str, tuple[float, ...]]:
        """The distribution's name and its numbers."""
        return next((name, numbers) for name, numbers in self if numbers is not None)

    @classmethod
    def standard(cls, name: str) -> Self:
        """Return some member of a family, to be given a mean and a sigma later."""
        return cls.parse({name: (0.0, 0.5, 1.0) if name == "triangular" else (0.1, 0.2)})

    def moments(self) -> tuple[float, float]:
        """Return the mean and the standard deviation.

        >>> [round(x, 3) for x in Prior(triangular=(0, 6, 6)).moments()]
        [4.0, 1.414]
        """
        name, numbers = self.chosen
        if name == "samples":
            return statistics.mean(numbers), statistics.stdev(numbers)
        if name not in CORNERS:
            return numbers[0], numbers[1]
        # A trapezoid's two ramps and its top, moved and scaled to lie between 0 and 1.
        low, span = numbers[0], numbers[-1] - numbers[0]
        b, c = ((numbers[i] - low) / span for i in CORNERS[name][1:3])
        mean = (1 + c + c**2 - b**2) / (3 * (1 + c - b))
        square = (1 + c + c**2 + c**3 - b**3) / (6 * (1 + c - b))
        return low + span * mean, span * math.sqrt(square - mean**2)


def flaw(name: str, numbers: tuple[float, ...]) -> str:
    """Say why a distribution cannot have these numbers, or nothing if it can."""
    if name == "samples":
        return "" if len(set(numbers)) > 1 else "Give at least two different values."
    if name in CORNERS:
        ordered = list(numbers) == sorted(numbers) and numbers[0] < numbers[-1]
        return "" if ordered else "Write the numbers from the lowest to the highest."
    mean, deviation = numbers
    if deviation <= 0:
        return "The second number is the standard deviation, and must be positive."
    if name != "normal" and mean <= 0:
        return "The first number is the mean, and must be positive."
    if name == "beta" and deviation * deviation >= mean * (1 - mean):
        return "The mean must be below 1, and the standard deviation below sqrt(mean · (1 − mean))."
    return ""
