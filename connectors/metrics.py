"""Values in Prometheus's text format."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Series(NamedTuple):
    """One value of `plantwatch_<name>`, which is a counter if the name ends in _total."""

    name: str
    help: str
    value: float
    labels: Mapping[str, str] = {}


def exposition(units: Mapping[str, Iterable[Series]]) -> bytes:
    """Write each unit's series, and the process's own. An unknown value is left out."""
    registry = CollectorRegistry()
    registry.register(_Collector(units))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Collector:
    def __init__(self, units: Mapping[str, Iterable[Series]]) -> None:
        self._units = units

    def collect(self) -> Iterator[Metric]:
        families: dict[str, tuple[str, Metric]] = {}
        for unit, found in self._units.items():
            for name, text, value, labels in found:
                if not math.isfinite(value):
                    continue
                if name not in families:
                    full = f"plantwatch_{re.sub(r'[^a-zA-Z0-9_]', '_', name)}"
                    kind = "counter" if name.endswith("_total") else "gauge"
                    families[name] = full, Metric(full.removesuffix("_total"), text, kind)
                full, family = families[name]
                given = {key: _text(label) for key, label in labels.items() if label}
                family.add_sample(full, {"unit": unit, **given}, value)
        return (family for _, family in families.values())


def _text(label: str) -> str:
    """JSON can carry half a surrogate pair, which UTF-8 cannot."""
    return label if label.isascii() else label.encode(errors="backslashreplace").decode()
