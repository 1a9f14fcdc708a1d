import json
from unittest.mock import Mock

import pytest
import typer
from typer.testing import CliRunner

from plantwatch.cli import make_app, options


def test_shared_options_reach_a_command_gathered():
    app, seen = typer.Typer(), []

    @app.command()
    @options.shared(period=options.period, reading=options.reading)
    def command(name: str, *, period, reading):
        seen.extend([name, period, reading["ignore"]])

    CliRunner().invoke(app, ["unit", "--from", "2024-01-01", "--ignore", "a, b"])
    assert seen == ["unit", {"rows": None, "since": "2024-01-01", "until": None}, ["a", "b"]]


@pytest.mark.parametrize(
    "words",
    ["--url u --by me --json", "--url u status --by me --json", "--json --by me status --url u"],
)
def test_ctl_takes_its_options_on_either_side_of_a_subcommand(words, monkeypatch):
    control = Mock(**{"return_value.units.return_value": []})
    monkeypatch.setattr("plantwatch.api.control.Control", control)
    monkeypatch.delenv("PLANTWATCH_TOKEN", raising=False)
    result = CliRunner().invoke(make_app(), ["ctl", *words.split()])
    control.assert_called_once_with("u", state=None, token="", by="me")
    assert json.loads(result.output) == {"units": []}
