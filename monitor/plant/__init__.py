"""The description of one unit: what a plant file says, validated."""

from monitor.plant.settings import Duration, Settings
from monitor.plant.tags import Tag
from monitor.plant.unit import Plant

__all__ = ["Duration", "Plant", "Settings", "Tag"]
