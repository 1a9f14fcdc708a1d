"""A commented plant file for the signals that were found on a broker or a server."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from connectors.discovery.signals import Kind, Signal
from connectors.payloads.names import loose
from monitor.core.times import SECOND
from monitor.plant import Plant
from plantwatch.api.init.plant_text import BALANCES, duration, key, toml

_SECTIONS: dict[Kind, tuple[str, dict[str, bool]]] = {
    "measurement": ("Measurements, each with the span of the values that were seen.", {}),
    "counter": ("Counters, each read as its rate per hour.", {"counter": True}),
    "set point": ("Set points. A change of one is no upset by itself.", {"watch": False}),
    "status": ("Status words and switches. `when` and `mode` can use them.", {"watch": False}),
}


@dataclass
class Proposal:
    """`table` is the plant file's [mqtt] or [opcua], as `kind` says."""

    plant: Plant
    kind: str
    table: dict[str, Any]
    signals: Sequence[Signal]
    period: float | None
    origin: str
    notes: list[str]
    facts: dict[str, Any] = field(default_factory=dict)
    topics: Sequence[str] = ()
    """All that were heard."""

    @cached_property
    def left_out(self) -> dict[str, str]:
        counts = Counter(loose(one.tag) for one in self.signals)
        reasons = ((one.tag, self._objection(one, counts)) for one in self.signals)
        return {tag: why for tag, why in reasons if why}

    @cached_property
    def tags(self) -> dict[str, Signal]:
        return {one.tag: one for one in self.signals if one.tag not in self.left_out}

    @cached_property
    def devices(self) -> dict[str, str]:
        """Each device that could be a unit, with a short name; none if there is just one."""
        counts = Counter(one.device for one in self.tags.values() if one.kind == "measurement")
        paths = {device: re.findall(r"[\w-]+", device) for device, n in counts.items() if n > 1}
        levels = list(paths.values())
        shared = {level for path in levels[:1] for level in path if all(level in p for p in levels)}
        labels: dict[str, str] = {}
        for device, path in paths.items() if len(paths) > 1 else ():
            label = "-".join(level for level in path if level not in shared)[-60:] or "main"
            taken = label.lower() in map(str.lower, labels.values())
            labels[device] = f"{label}-{len(labels) + 1}" if taken else label
        return labels

    def _objection(self, one: Signal, counts: Counter[str]) -> str:
        if not loose(one.tag) or counts[loose(one.tag)] > 1:
            return "its name does not tell it from another"
        if {loose(one.tag), loose(one.name)} & set(map(loose, self.plant.input.ignore)):
            return "it is to be ignored"
        if one.kind == "text":
            return "it is no number"
        if one.kind == "serial number":
            return "it looks like a serial number, not a measurement"
        if not len(one.known):
            return "it has no good value now"
        if one.held or not self.period:
            return ""
        if not one.times:
            return "it has only a retained value: to use it, give it a max_age"
        rare = not one.step or one.step > 10 * self.period * SECOND
        unwatched = one.kind in ("set point", "status")
        return f"it is a {one.kind} that seldom comes: give it a max_age" * (rare and unwatched)

    def summary(self) -> dict[str, Any]:
        tags = self.tags
        return {
            "model": f"{self.plant.name}.model",
            "url": self.table["url"],
            **({"topics": self.table["topics"]} if self.kind == "mqtt" else {}),
            **self.facts,
            "origin": self.origin,
            "period": self.period,
            "tags": list(tags),
            "kinds": {tag: one.kind for tag, one in tags.items()},
            "units": {tag: one.unit for tag, one in tags.items() if one.unit},
            "ranges": {tag: (one.known.min(), one.known.max()) for tag, one in tags.items()},
            "left_out": self.left_out,
            "devices": {
                label: [tag for tag, one in tags.items() if one.device == device]
                for device, label in self.devices.items()
            },
            "notes": self.notes,
        }

    def text(self) -> str:
        return "\n".join([*self._top(), *self._source(), *self._tags(), *BALANCES]) + "\n"

    def _top(self) -> Iterator[str]:
        plant = self.plant
        yield f"# Made by `plantwatch init` from {self.origin}."
        yield from (f"# {toml(note)[1:-1]}" for note in self.notes)
        if self.devices:
            yield f"#\n# These are {len(self.devices):,} devices. Unless they are one process,"
            yield "# a unit for each is sharper. `init --split` writes these plant files:"
            for device, label in list(self.devices.items())[:50]:
                yield f"#   {toml(f'{plant.name}-{label}.toml')[1:-1]} for {toml(device)}"
        yield f"\nname = {toml(plant.name)}"
        if self.period:
            yield f"sample_period = {duration(self.period)}"
        else:
            yield '# sample_period = "1s"  # no value came twice: set it'
        yield f"timezone = {toml(plant.timezone)}  # of times that name no zone, and for operators"
        yield "# Until `fit` has written this model, `run` learns from the first samples."
        yield f"model = {toml(f'{plant.name}.model')}"

    def _source(self) -> Iterator[str]:
        yield f"\n[{self.kind}]"
        for name, value in self.table.items():
            if isinstance(value, list) and len(value) > 2:
                yield "\n".join([f"{name} = [", *(f"    {toml(one)}," for one in value), "]"])
            else:
                yield f"{name} = {toml(value)}"
        yield '\n# To have events posted somewhere:\n# [webhook]\n# url = "https://host/path"'
        if given := self.plant.table().get("input"):
            yield "\n[input]"
            yield from (f"{name} = {toml(value)}" for name, value in given.items())

    def _tags(self) -> Iterator[str]:
        yield "\n[tags]"
        for kind, (heading, keys) in _SECTIONS.items():
            if group := [one for one in self.tags.values() if one.kind == kind]:
                yield f"# {heading}"
                yield from (_entry(one, keys) for one in group)
                yield ""
        if self.left_out:
            yield "# Left out:"
            yield from (f"# {key(tag)} = {{}}  # {why}" for tag, why in self.left_out.items())
        if self.kind == "opcua":
            yield "\n" * bool(self.left_out) + "[opcua.nodes]"
            yield from (f"{key(tag)} = {toml(one.address)}" for tag, one in self.tags.items())


def _entry(one: Signal, keys: dict[str, bool]) -> str:
    low, high = one.known.min(), one.known.max()
    remark = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
    given: dict[str, object] = {"description": one.description[:200], "unit": one.unit[:50]}
    if one.range and one.kind == "measurement" and all(map(math.isfinite, one.range)):
        if one.range[0] <= low <= high <= one.range[1] and one.range[0] < one.range[1]:
            given["range"] = list(one.range)
        else:
            remark += f", outside its stated range of {one.range[0]:g} to {one.range[1]:g}"
    entry = {name: value for name, value in (given | keys).items() if value != ""}
    return f"{key(one.tag)} = {toml(entry)}  # {remark}"
