"""Which stages there are. Each is imported only when a plant uses it."""

from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from monitor.core.errors import SettingError, listing, suggest
from monitor.plant import Plant
from monitor.stages.base import Detector, Stage
from monitor.stages.process import PROCESS, SIMILARITY

GROUP = "plantwatch.stages"

# In the order in which they run. Other packages' stages run after these.
BUILT_IN = {
    "sensors": "monitor.stages.sensors:Sensors",
    "pca": "monitor.stages.pca:Pca",
    "cpc": "monitor.stages.cpc:Cpc",
    "dynamic": "monitor.stages.dynamic:Dynamic",
    "cusum": "monitor.stages.cusum:Cusum",
    "shewhart": "monitor.stages.shewhart:Shewhart",
    "variability": "monitor.stages.variability:Variability",
    "similarity": "monitor.stages.similarity:Similarity",
    "bayes": "monitor.stages.bayes:Bayes",
    "reconcile": "monitor.stages.reconcile:Reconcile",
    "soft_sensor": "monitor.stages.soft_sensor:SoftSensor",
}
DEFAULTS = ("sensors", "cpc", "dynamic", "cusum", "similarity")
DEFAULTS_WITH_BALANCES = ("bayes", "reconcile")


def stage_type(name: str) -> type[Stage[Any]]:
    if name in BUILT_IN:
        point = EntryPoint(name, BUILT_IN[name], GROUP)
    elif name in (others := entry_points(group=GROUP)).names:
        point = others[name]
    else:
        known = [*BUILT_IN, *sorted(others.names)]
        hint = suggest(name, known) or f" There are {listing(known, 30)}."
        raise SettingError(["stages", name], f"Unknown stage.{hint}")
    found: type[Stage[Any]] = point.load()
    return found


def stage_names(plant: Plant) -> list[str]:
    """Return the stages that a plant runs, in the order in which they run."""
    defaults = DEFAULTS + (DEFAULTS_WITH_BALANCES if plant.balances else ())
    chosen = defaults if plant.stages is None else tuple(plant.stages)
    return [name for name in dict.fromkeys([*BUILT_IN, *chosen]) if name in chosen]


def make_stage(name: str, plant: Plant) -> Stage[Any]:
    kind = stage_type(name)
    table = (plant.stages or {}).get(name, {})
    return kind(kind.settings_type.parse(table, at=["stages", name]), plant)


def make_stages(plant: Plant) -> dict[str, Stage[Any]]:
    return {name: make_stage(name, plant) for name in stage_names(plant)}


def is_process_stage(name: str, stage: Stage[Any]) -> bool:
    return name == SIMILARITY or isinstance(stage, Detector)


def sequence(stages: Mapping[str, Stage[Any]]) -> list[str]:
    """Return a pipeline's steps. The process stages are one, after those that condemn meters."""
    process = [name for name, stage in stages.items() if is_process_stage(name, stage)]
    steps = [name for name in stages if name not in process]
    if process:
        names = list(stages)
        last = max(names.index(name) for name in stages if name in (*process, "bayes", "reconcile"))
        steps.insert(sum(names.index(name) < last + 1 for name in steps), PROCESS)
    return steps
