"""The `soft_sensor` stage."""

from monitor.stages.soft_sensor.stage import SoftSensor

__all__ = ["SoftSensor"]
