"""The public surface. A release may add to `api.txt`, and may never take from it."""

import ast
import inspect
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import plantwatch
from docs import reference
from monitor.core.times import to_datetime
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from plantwatch.cli import make_app
from tests.conftest import ROOT
from tests.monitor.contract import TAGS, small_plant_data


def arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        needed = (
            parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
        )
        if parameter.name != "self":
            yield f"python {name}({parameter.name}){position}{', required' * needed}"


def flags(path, command):
    yield f"command {path}"
    for parameter in command.params:
        names = (*parameter.opts, *parameter.secondary_opts)
        yield from (f"command {path} {name}" for name in names if name.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{path} {name}", inner)


def surface():
    for name in plantwatch.__all__:
        thing = getattr(plantwatch, name)
        yield f"python {name}"
        if inspect.isfunction(thing):
            yield from arguments(name, thing)
        elif name in ("Monitor", "Control", "Stage", "Detector", "Replay"):
            for member, value in vars(thing).items():
                if not member.startswith("_"):
                    yield f"python {name}.{member}"
                if inspect.isfunction(value) and (member == "__init__" or member[0] != "_"):
                    yield from arguments(f"{name}.{member}", value)
    yield from flags("plantwatch", get_command(make_app()))
    for table in reference.page().split("\n## ")[1:]:
        path = "".join(re.findall(r"^`\[(.*)\]`", table))
        named = "".join(re.findall(r"^\| `\w+`|^As in .*", table, re.MULTILINE))
        yield from (f"key {path} {key}" for key in re.findall(r"`(\w+)`", named))


def test_public_surface_is_the_one_on_record():
    assert set(surface()) == set(Path(__file__).with_name("api.txt").read_text().splitlines())


def test_every_name_is_documented_and_known_to_type_checkers():
    page = (ROOT / "docs/python-api.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", page, re.MULTILINE)))
    tree = ast.parse(inspect.getsource(plantwatch))
    typed = [node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname]
    assert sorted(listed) == sorted(typed) == sorted(plantwatch.__all__)


def test_monitor_gives_the_events_of_replay_across_a_restart():
    model, stream = fit_model(Plant(), small_plant_data(1000, 1)), small_plant_data(200, 2)
    stream.values[100:150, 3] += 3
    stream.values[20, 1] = np.nan
    monitor, events = plantwatch.Monitor(model=model), []
    for number, (time, row) in enumerate(zip(stream.times, stream.values, strict=True)):
        if number == 120:
            state, monitor = monitor.save(), plantwatch.Monitor(model=model)
            monitor.restore(state)
            assert [alarm["tags"][0] for alarm in monitor.alarms()] == ["F4"]
        values = {tag: None if np.isnan(x) else x for tag, x in zip(TAGS, row, strict=True)}
        events += monitor.update(to_datetime(time), values)
    assert events == [e.to_dict() for e in Pipeline(model.plant, model).update(stream).events]
    with pytest.raises(plantwatch.InputError, match="must be numbers"):
        monitor.update(datetime.now(UTC), {"F1": "Bad"})
