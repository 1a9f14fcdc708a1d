import pkgutil
import re

import pytest
from typer.testing import CliRunner

from plantwatch.cli import commands, make_app
from plantwatch.cli.help import GROUPS


def test_every_command_is_in_one_group():
    grouped = [name for names in GROUPS.values() for name in names]
    assert sorted(grouped) == sorted(m.name for m in pkgutil.iter_modules(commands.__path__))


@pytest.mark.parametrize("command", ["", "replay", "reconcile", "run", "ctl", "ctl refit"])
def test_help_shows_no_python_type(command):
    result = CliRunner().invoke(make_app(), [*command.split(), "--help"])
    assert "Usage" in result.output
    assert not re.search(r"<\w|list\[|\bbool\b", result.output, re.IGNORECASE)
