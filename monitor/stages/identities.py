"""What each stage's saved state depends on, so that a restart knows whether it still holds."""

import hashlib
import json
from collections.abc import Iterable

from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.process import PROCESS

_ONLY_WORDS = ("description", "unit", "priority", "aliases")


def identities(plant: Plant, table: Tree, model: str, stages: Iterable[str]) -> dict[str, str]:
    """Digest a plant's settings and a model's id. Defaults are left out, to outlast upgrades."""
    tags = [
        [name, {key: value for key, value in keys.items() if key not in _ONLY_WORDS}]
        for name, keys in table.get("tags", {}).items()
    ]
    shared = [table.get(key) for key in ("balances", "correlations", "sample_period")]
    shared += [list(plant.units.values())] if plant.convert_units else []
    adaptation = _digest(model, table.get("adaptation"))
    basis = _digest(adaptation, tags, shared)
    own = {name: (table.get("stages") or {}).get(name, {}) for name in stages}
    return {name: _digest(basis, keys) for name, keys in own.items()} | {PROCESS: adaptation}


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
