"""The stages' saved states, each with a digest of what it depends on."""

import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.plant.tags import ALARM_KEYS
from monitor.stages.base import Stage
from monitor.stages.process import PROCESS

_NO_STATE = ("description", "unit", "priority", "aliases", "condition", *ALARM_KEYS)


class SavedStages:
    """Tells at a restart whose state still holds, with the plant and the model as they now are."""

    def __init__(self, plant: Plant, model: str, stages: Mapping[str, Stage[Any]]) -> None:
        self._plant, self._model, self._stages = plant, model, stages
        self._dormant: Tree = {}  # the state of stages that were switched off

    def save(self) -> Tree:
        return self._dormant | {
            name: {"identity": self.identities[name], "state": stage.state}
            for name, stage in self._stages.items()
        }

    def restore(self, saved: Tree) -> None:
        for name, entry in saved.items():
            if (stage := self._stages.get(name)) is None:
                self._dormant[name] = {**entry, "identity": ""}
            elif entry["identity"] == self.identities[name]:
                stage.restore(entry["state"])
            else:
                stage.carry_over(entry["state"])

    @cached_property
    def identities(self) -> dict[str, str]:
        return self.identify(self._plant.table())

    def identify(self, table: Tree) -> dict[str, str]:
        """Digest what each stage's state depends on. Defaults are left out, to outlast upgrades."""
        tags = [
            [name, {key: value for key, value in keys.items() if key not in _NO_STATE}]
            for name, keys in table.get("tags", {}).items()
        ]
        shared = [table.get(key) for key in ("balances", "correlations", "sample_period")]
        shared += [list(self._plant.units.values())] if self._plant.convert_units else []
        adaptation = _digest(self._model, table.get("adaptation"))
        basis = _digest(adaptation, tags, shared)
        own = {name: (table.get("stages") or {}).get(name, {}) for name in self._stages}
        return {name: _digest(basis, keys) for name, keys in own.items()} | {PROCESS: adaptation}


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
