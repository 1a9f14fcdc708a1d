"""Values in Prometheus's text format."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Series(NamedTuple):
    """One value of `plantwatch_<name>`, which is a counter if the name ends in _total."""

    name: str
    help: str
    value: float
    labels: Mapping[str, str] = {}


def exposition(units: Mapping[str, Iterable[Series]]) -> bytes:
    """Write each unit's series, and the process's own. An unknown value is left out.

    The library would check and escape each name anew, which for a fleet takes seconds.
    """
    families: dict[str, list[str]] = {}
    for unit, found in units.items():
        ending = f'unit="{_escaped(unit)}"}} '
        for name, text, value, labels in found:
            if math.isfinite(value):
                if name not in families:
                    families[name] = [_heading(name, text)]
                start = _start(name, *labels.items())
                families[name].append(f"{start}{ending}{floatToGoString(value)}\n")  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    return "".join(chain.from_iterable(families.values())).encode() + generate_latest(registry)


def _full_name(name: str) -> str:
    return f"plantwatch_{re.sub(r'[^a-zA-Z0-9_]', '_', name)}"


def _heading(name: str, text: str) -> str:
    full, kind = _full_name(name), "counter" if name.endswith("_total") else "gauge"
    text = text.replace("\\", r"\\").replace("\n", r"\n")
    return f"# HELP {full} {text}\n# TYPE {full} {kind}\n"


@lru_cache(maxsize=2**17)
def _start(name: str, *labels: tuple[str, str]) -> str:
    given = "".join(f'{key}="{_escaped(label)}",' for key, label in sorted(labels) if label)
    return f"{_full_name(name)}{{{given}"


def _escaped(label: str) -> str:
    # JSON can carry half a surrogate pair, which UTF-8 cannot.
    text = label.encode(errors="backslashreplace").decode()
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
