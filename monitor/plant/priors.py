"""What a plant file may say about a tag's distribution."""

from monitor.plant.settings import Settings


class Prior(Settings):
    """One distribution, by name."""

    uniform: tuple[float, float] | None = None
    triangular: tuple[float, float, float] | None = None
    trapezoidal: tuple[float, float, float, float] | None = None
    normal: tuple[float, float] | None = None
    lognormal: tuple[float, float] | None = None
    gamma: tuple[float, float] | None = None
    beta: tuple[float, float] | None = None
    samples: tuple[float, ...] | None = None
