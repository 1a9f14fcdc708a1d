"""A plant file's [mqtt] table."""

from monitor.plant.settings import Settings


class MqttSettings(Settings):
    """Where a unit's samples come from, and where its events go."""

    url: str = "mqtt://127.0.0.1:1883"
    topics: tuple[str, ...] = ()
    events_topic: str | None = None
