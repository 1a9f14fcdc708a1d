import typer
from typer.testing import CliRunner

from plantwatch.cli import options


def test_shared_options_reach_a_command_gathered():
    app, seen = typer.Typer(), []

    @app.command()
    @options.shared(period=options.period, reading=options.reading)
    def command(name: str, *, period, reading):
        seen.extend([name, period, reading["ignore"]])

    CliRunner().invoke(app, ["unit", "--from", "2024-01-01", "--ignore", "a, b"])
    assert seen == ["unit", {"rows": None, "since": "2024-01-01", "until": None}, ["a", "b"]]
