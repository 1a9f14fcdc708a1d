"""The tables of a plant file that say when and how the unit is watched."""

from typing import Annotated

from pydantic import Field

from monitor.plant.settings import Duration, Priority, Settings


class Priorities(Settings):
    """The priority of each category of alarm."""

    process: Priority = "high"
    """Of the process alarm, and of a unit that can see nothing."""
    drift: Priority = "low"
    """Of a tag that has moved to a new level and stays there."""
    leak: Priority = "high"
    """Of leaks."""
    instrument: Priority = "medium"
    """Of a faulty instrument, unless its tag has a priority."""
    data: Priority = "low"
    """Of stale values, faulty sources and failed stages."""


class AlarmSettings(Settings):
    """Delays, priorities, and protection against chatter and floods."""

    on_delay: int = Field(default=5, ge=1)
    """Abnormal samples in a row that raise a process alarm."""
    off_delay: int = Field(default=20, ge=1)
    """Normal samples in a row that clear it."""
    priorities: Priorities = Priorities()
    """The priority of each category of alarm."""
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


class AdaptationSettings(Settings):
    """How the process models follow slow drift."""

    window: int = Field(default=1000, ge=100, le=1_000_000)
    """The latest normal samples from which the models are made."""
    every: int = Field(default=50, ge=10)
    """The samples between updates."""
    max_drift: float | None = Field(default=None, gt=0)
    """Stop following when a tag's mean has moved this many fitted standard deviations."""
