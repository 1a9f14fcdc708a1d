"""From a template to one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from monitor.core.errors import InputError, listing
from monitor.core.times import format_duration
from replay import sentences
from replay.report.assets import POLICY, STATIC, plotly_script
from replay.report.charts import moment


def write(path: Path, template: str, zone: str, **context: Any) -> None:
    axes: list[Sequence[int]] = []
    places: dict[int, int] = {}

    def shared_axis(chart: dict[str, Any]) -> dict[str, Any]:
        """Many charts have the same times, which are written once."""
        if chart["kind"] != "trend":
            return chart
        if (place := places.setdefault(id(chart["x"]), len(axes))) == len(axes):
            axes.append(chart["x"])
        return chart | {"x": place}

    rows = _row_times(context.get("summary", {}).get("input"))
    span = context["plant"].without_clock().span if rows and "plant" in context else format_duration
    pages = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    pages.filters |= {
        "amount": amount,
        "counted": sentences.counted,
        "dated": partial(sentences.local, zone=zone),
        "duration": span,
        "few": sentences.few,
        "grouped": "{:,}".format,
        "listing": listing,
        "local": partial(_row, rows=rows) if rows else partial(sentences.local, zone=zone),
        "percent": sentences.percent,
        "shared_axis": shared_axis,
    }
    style = _read(STATIC / "style.css")
    scripts = [
        _read(file) for file in (plotly_script(), STATIC / "charts.js", STATIC / "report.js")
    ]
    # Whatever a tag is called, only these scripts can run, and nothing can be fetched.
    policy = f"{POLICY}; script-src {' '.join(map(_digest, scripts))}"
    frame: dict[str, Any] = {"style": style, "scripts": scripts, "policy": policy, "axes": axes}
    frame["zone"] = rows or zone
    text = pages.get_template(template).render(frame | context, version=version("plantwatch"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", errors="replace", newline="\n")
    except OSError as error:
        raise InputError(f"{path}: Cannot write the report: {error.strerror}.") from None


def _row_times(read: dict[str, Any] | None) -> dict[str, float] | None:
    """For data with no clock, return the milliseconds that stand in for its rows' numbers."""
    if not read or read["timed"]:
        return None
    start, end = moment(read["start"]), moment(read["end"])
    return {"origin": start, "step": (end - start) / max(read["rows"] - 1, 1) or 1000}


def _row(time: str, rows: dict[str, float]) -> str:
    return f"row {round((moment(time) - rows['origin']) / rows['step']):,}"


def amount(value: float | None, digits: int = 4, sign: str = "") -> str:
    """Write a quantity for a table.

    >>> amount(3680.31), amount(123456.7), amount(0.012345, 2, "+"), amount(None)
    ('3,680', '123,457', '+0.012', '-')
    """
    if value is None or not np.isfinite(value):
        return "-"
    whole = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:{sign},.0f}" if whole else f"{value:{sign},.{digits}g}"


def _read(path: Path) -> Markup:
    return Markup(path.read_text(encoding="utf-8"))  # noqa: S704 - ours, or plotly's


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
