"""The tables of a plant file that say when and how the unit is watched."""

from typing import Annotated

from pydantic import Field

from monitor.plant.settings import Duration, Priority, Settings


class Priorities(Settings):
    """The priority at which each category of alarm starts."""

    process: Priority = "high"
    """Of the process alarm, and of a unit that can see nothing."""
    drift: Priority = "low"
    """Of a small or slow departure. It rises as the departure grows."""
    leak: Priority = "high"
    """Of leaks."""
    instrument: Priority = "medium"
    """Of a faulty instrument, unless its tag has a priority."""
    data: Priority = "low"
    """Of stale values, faulty sources and failed stages."""


class AlarmSettings(Settings):
    """Delays, priorities, and protection against chatter and floods."""

    on_delay: int = Field(default=5, ge=1)
    """Samples in a row over a limit that raise a process or drift alarm."""
    off_delay: int = Field(default=20, ge=1)
    """Samples in a row back at the expected value that clear it."""
    priorities: Priorities = Priorities()
    """The priority at which each category of alarm starts."""
    chatter_count: int = Field(default=3, ge=2)
    """An alarm raised this often within `chatter_window` is slower to clear."""
    chatter_window: Duration | None = None
    """By default 120 sample periods, and at least 10 minutes."""
    flood_count: int = Field(default=10, ge=2)
    """More alarms than this within `flood_window` are a flood."""
    flood_window: Annotated[Duration, Field(gt=0)] = 600.0
    """During a flood, alarms below high priority are held back."""
    max_shelve: Duration = 7 * 86_400.0
    """The longest time for which an operator may shelve an alarm."""

    def chatter_time(self, period: float) -> float:
        """Return `chatter_window` in seconds, for a unit with this sample period."""
        return max(600.0, 120 * period) if self.chatter_window is None else self.chatter_window


class AdaptationSettings(Settings):
    """How the process models follow slow drift."""

    window: int = Field(default=1000, ge=100, le=1_000_000)
    """The latest normal samples from which the models are made."""
    every: int = Field(default=50, ge=10)
    """The samples between updates."""
    max_drift: float | None = Field(default=None, gt=0)
    """Stop following when a tag's mean has moved this many fitted standard deviations."""
