"""The monitor inside another Python program."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from connectors.plantfile import read_model, read_plant
from monitor.core.actions import Inspection
from monitor.core.errors import InputError, blaming
from monitor.core.samples import Samples
from monitor.core.times import to_nanoseconds
from monitor.model import Model
from monitor.pipeline import Pipeline
from plantwatch.api.arguments import PathLike, chosen_model


def load_model(path: PathLike) -> Model:
    """Open a model that `fit` wrote."""
    return read_model(Path(path))


class Monitor:
    """Watches one unit, a sample at a time. Events are those of `replay`, as dicts.

    It takes a plant file, a model, or both. Times with no zone are UTC.
    """

    def __init__(
        self, plant: PathLike | None = None, model: Model | PathLike | None = None
    ) -> None:
        file = read_plant(Path(plant)) if plant else None
        model = chosen_model(model, file)
        unit = file.plant if file else model.plant if model else None
        if unit is None or not (model or unit.tags):
            raise InputError("A monitor needs a model, or a plant file with [tags].")
        with blaming(file.path if file else None):
            self._pipeline = Pipeline(unit, model)
        tags = self._pipeline.plant.tags
        self._aliases = [(alias, name) for name, tag in tags.items() for alias in tag.aliases]
        self.values: dict[str, float] = {}
        """The latest sample's columns of `samples.parquet`, NaN where unknown."""

    @property
    def tags(self) -> tuple[str, ...]:
        return self._pipeline.plant.inputs

    def update(self, time: datetime, values: Mapping[str, float | None]) -> list[dict[str, Any]]:
        """Take a sample. A tag that is absent or None is missing, and other keys are ignored."""
        found = {tag: values[alias] for alias, tag in self._aliases if alias in values}
        try:
            row = np.array([[values.get(tag, found.get(tag)) for tag in self.tags]], np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"A sample's values must be numbers or None: {error}.") from None
        outcome = self._pipeline.update(Samples(self.tags, np.array([to_nanoseconds(time)]), row))
        self.values = dict(zip(self._pipeline.columns, outcome.table[:, 0].tolist(), strict=True))
        self.values["abnormal"] = float(outcome.abnormal[0])
        return [event.to_dict() for event in outcome.events]

    def inspect(self, time: datetime, tag: str, *, failed: bool) -> list[dict[str, Any]]:
        """Record what a technician found."""
        events = self._pipeline.apply(Inspection(to_nanoseconds(time), tag, failed))
        return [event.to_dict() for event in events]

    def alarms(self) -> list[dict[str, Any]]:
        """Return the alarms that stand, the most urgent first."""
        return [alarm for alarm in self._pipeline.alarms.listing() if alarm["active"]]

    def save(self) -> bytes:
        return self._pipeline.save()

    def restore(self, state: bytes) -> None:
        """Go on from `save`. Call it on a new monitor."""
        self._pipeline.restore(state)
