"""What a unit runs with: its plant file, its broker and its model, checked against each other."""

from dataclasses import dataclass

from connectors.mqtt.broker import Broker
from connectors.plantfile import PlantFile, read_model
from monitor.core.errors import blaming
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages.registry import make_stages
from plantwatch.service.options import Options


@dataclass(frozen=True)
class Setup:
    """It is made before anything is replaced, so a mistake leaves a running unit alone."""

    file: PlantFile
    broker: Broker | None
    model: Model | None
    """The model in the file that the plant names, if that exists."""

    @classmethod
    def read(cls, file: PlantFile, options: Options) -> "Setup":
        path = file.model_path
        model = read_model(path) if path and (path.exists() or options.learn == 0) else None
        with blaming(file.path):
            if model or options.learn == 0:
                Pipeline(file.plant, model)
        return cls(file, Broker.of(file.mqtt, file.path) if options.broker else None, model)


def while_learning(plant: Plant) -> Plant | None:
    """Return the plant with just the stages that can run with no model; None if all can."""
    stages = make_stages(plant)
    able = [name for name, stage in stages.items() if plant.tags and not stage.needs_model]
    if plant.tags and len(able) == len(stages):
        return None
    settings = {name: (plant.stages or {}).get(name, {}) for name in able}
    return plant.changed(stages=settings, **({} if plant.tags else {"when": None, "mode": None}))
