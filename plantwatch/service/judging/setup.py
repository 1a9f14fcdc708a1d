"""What a unit runs with: its plant file, connections and model, checked against each other."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from connectors.mqtt.broker import Broker
from connectors.opcua.settings import require_library
from connectors.plantfile import PlantFile, read_model
from connectors.webhook.poster import Hook
from monitor.core.errors import blaming
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages.registry import make_stages
from plantwatch.service.options import Options

if TYPE_CHECKING:
    from connectors.opcua.server import Server


@dataclass(frozen=True)
class Setup:
    """It is made before anything is replaced, so a mistake leaves a running unit alone."""

    file: PlantFile
    broker: Broker | None
    model: Model | None
    """The model in the file that the plant names, if that exists."""
    server: "Server | None" = None
    hook: Hook | None = None

    @property
    def sampled(self) -> Plant:
        """Just what a source that makes whole samples needs to know of the plant."""
        plant = self.model.settle(self.file.plant) if self.model else self.file.plant
        tags = {
            tag: plant.tags[tag].model_dump(include={"aliases", "max_age", "states"})
            for tag in plant.inputs
        }
        return Plant.parse(plant.model_dump(include={"sample_period", "input"}) | {"tags": tags})

    @classmethod
    def read(cls, file: PlantFile, options: Options) -> "Setup":
        path = file.model_path
        model = read_model(path) if path and (path.exists() or options.learn == 0) else None
        with blaming(file.path):
            if model or options.learn == 0:
                Pipeline(file.plant, model)
        if not options.broker:
            return cls(file, None, model)
        hook = Hook.of(file.webhook, file.path) if file.webhook else None
        if not file.opcua:
            return cls(file, Broker.of(file.mqtt, file.path), model, hook=hook)
        require_library()
        import_module("connectors.opcua.subscriber")  # here, so that the event loop need not wait
        from connectors.opcua.server import Server

        broker = Broker.of(file.mqtt, file.path, topics=False) if file.mqtt else None
        return cls(file, broker, model, Server.of(file.opcua, file.path), hook)


def while_learning(plant: Plant) -> Plant | None:
    """Return the plant with just the stages that can run with no model; None if all can."""
    stages = make_stages(plant)
    able = [name for name, stage in stages.items() if plant.tags and not stage.needs_model]
    if plant.tags and len(able) == len(stages):
        return None
    settings = {name: (plant.stages or {}).get(name, {}) for name in able}
    return plant.changed(stages=settings, **({} if plant.tags else {"when": None, "mode": None}))
