"""A unit's balances as nodes and streams, with each stream's measured and reconciled flow."""

import time
from typing import Any

from monitor.plant.equations import RATE, calls, names, terms
from plantwatch.service.units.unit import Unit
from plantwatch.service.web import views

Json = dict[str, Any]


def flowsheet(unit: Unit) -> Json:
    """A balance that only adds and subtracts flows is a node. Its left side is what goes in."""
    snapshot = unit.worker.snapshot
    plant, stale = snapshot.plant, snapshot.stale(time.time_ns())
    standing = [alarm for alarm in snapshot.alarms if alarm["active"]]
    nodes: dict[str, dict[str, int]] = {}
    for name, (left, right) in plant.equations.items():
        parts = [*terms(left), *terms(right, -1)]
        flows = {term: sign for sign, term in parts if isinstance(term, str)}
        others = [term for _, term in parts if not isinstance(term, str | float)]
        if len(flows) > 1 and all(any(calls((RATE,), term)) for term in others):
            nodes[name] = flows
    ends = _ends(nodes)
    suspects = {
        tag: alarm["priority"]
        for alarm in standing
        for tag in alarm["tags"]
        if alarm["category"] == "instrument"
    }
    balanced = {tag for sides in plant.equations.values() for tag in names(*sides)}
    streams = []
    for tag in views.tags(unit) if balanced else ():
        if (name := tag["tag"]) in balanced and plant.tags[name].constant is None:
            readings, (source, target) = tag.pop("readings"), ends.get(name, (None, None))
            streams.append(
                tag
                | {"from": source, "to": target, "suspect": suspects.get(name)}
                | {"value": readings.get("measured_value", tag["value"])}
                | {"reconciled": readings.get("reconciled_value")}
            )
    leaks = {
        a["alarm"].partition(":")[2]: a["priority"] for a in standing if a["category"] == "leak"
    }
    drawn = {node for pair in ends.values() for node in pair}
    return {
        "unit": unit.name,
        "stale": stale,
        "nodes": [{"node": name, "leak": leaks.get(name)} for name in nodes if name in drawn],
        "streams": streams,
    }


def _ends(nodes: dict[str, dict[str, int]]) -> dict[str, tuple[str | None, str | None]]:
    """Return where each stream comes from and goes to; None is the unit's outside.

    A balance that is written with its outflows on the left is turned round. One that would give a
    stream a third end, such as an overall balance, is no node.
    """
    ends: dict[str, list[str | None]] = {}
    for node, flows in nodes.items():
        for turn in (1, -1):
            sides = {tag: int(sign * turn > 0) for tag, sign in flows.items()}
            known = [tag for tag in flows if tag in ends]
            overall = len(known) == len(flows) and turn < 0
            if not overall and all(ends[tag][sides[tag]] is None for tag in known):
                for tag, side in sides.items():
                    ends.setdefault(tag, [None, None])[side] = node
                break
    return {tag: (source, target) for tag, (source, target) in ends.items()}
