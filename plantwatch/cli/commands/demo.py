"""`plantwatch demo`."""

import textwrap
from pathlib import Path
from shutil import get_terminal_size
from typing import Annotated, Any

import typer

from plantwatch.cli import options, terminal


def command(
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on afterwards, until Ctrl-C.")
    ] = False,
    speed: Annotated[float, typer.Option(help="How many times faster than usual to run.")] = 1.0,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="By default 127.0.0.1:9877, or else a free port."),
    ] = None,
    publish: Annotated[
        Path | None,
        typer.Option(
            metavar="PLANT", help="Only simulate: publish to this plant file's broker, for ever."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """See the service catch an upset and a lying meter, on a simulated plant. It takes a minute."""
    from plantwatch.api.demo import demo, simulate

    if publish:
        typer.echo(f"Publishing the simulated plant to the broker of {publish}.", err=True)
        simulate(publish, speed=speed)
    elif as_json:
        demo(
            speed=speed,
            listen=listen,
            keep_running=keep_running,
            tell=_aside,
            done=terminal.print_json,
        )
    else:
        demo(
            speed=speed,
            listen=listen,
            keep_running=keep_running,
            tell=_narrate,
            done=lambda result: _sum_up(result, keep_running=keep_running),
        )


def _aside(kind: str, words: str) -> None:
    if kind == "note":
        typer.echo(words, err=True)


def _narrate(kind: str, words: str) -> None:
    if kind == "note":
        terminal.say(words)
        return
    lead = kind.replace("_", " ").capitalize()
    style = "bold red" if kind.endswith("alarm") else "bold" if kind == "plant" else ""
    words = words.partition(" It was: ")[0]  # which was said when it was raised
    width = min(get_terminal_size().columns, 100)
    text = textwrap.fill(words, width, initial_indent=f"{lead:<19} ", subsequent_indent=" " * 20)
    terminal.say(f"\n{text}" if kind == "plant" else text, style)


def _sum_up(result: dict[str, Any], *, keep_running: bool) -> None:
    meter = result["instrument"]
    before, after = meter["before"], meter["after"]
    terminal.say()
    terminal.print_table(
        [meter["tag"], ">Chance of fault", ">Failures a year", ">Confirmed failures"],
        [
            (when, f"{one['probability']:.1%}", f"{one['failure_rate']:.2f}", one["failures"])
            for when, one in (("Before the inspection", before), ("After it", after))
        ],
    )
    terminal.say(
        f"\nplantwatch named {meter['tag']}, and put its bias at {before['bias']:+.1f} t/h. "
        f"The truth was {meter['true_bias']:+.1f} t/h.\n"
        "The inspection changed its failure rate, and with that how soon it is suspected again."
    )
    if keep_running:
        terminal.say(f"\nThe plant goes on until you press Ctrl-C. Its page is\n  {result['page']}")
        terminal.suggest_next("in another terminal", "ctl", "--state", result["state"])
    else:
        terminal.say("\nWith --keep-running the plant goes on, and its page stays up.")
        terminal.suggest_next("try your own data", "init", "export.csv", "-o", "plant.toml")
