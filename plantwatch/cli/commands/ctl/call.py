"""What the subcommands of `ctl` share."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from plantwatch.cli import options, terminal
from plantwatch.service.folder import configured_token

if TYPE_CHECKING:
    from plantwatch.api.control import Control

_PANEL = "Finding the service"

Json = dict[str, Any]
Note = Annotated[str, typer.Option(help="Words for the audit trail.")]
Alarm = Annotated[str, typer.Argument(help="The alarm, as `ctl alarms` names it.")]


class Call:
    """A subcommand's way to the service, and to the terminal."""

    def __init__(
        self,
        context: typer.Context,
        state: Annotated[
            Path | None,
            typer.Option(metavar="DIR", help="Its state folder.", rich_help_panel=_PANEL),
        ] = None,
        url: Annotated[
            str | None,
            typer.Option(envvar="PLANTWATCH_URL", help="Its address.", rich_help_panel=_PANEL),
        ] = None,
        token_file: Annotated[
            Path | None,
            typer.Option(help="Its token, unless in PLANTWATCH_TOKEN.", rich_help_panel=_PANEL),
        ] = None,
        by: Annotated[str | None, typer.Option(help="Who acts. By default this user.")] = None,
        as_json: options.Json = False,
    ) -> None:
        given = {"--state": state, "--url": url, "--token-file": token_file}
        own = {**given, "--by": by, "--json": as_json}
        # They may stand before or after the subcommand, which inherits `obj`.
        context.obj = (context.obj or {}) | {name: value for name, value in own.items() if value}
        self._options: dict[str, Any] = context.obj
        self._place = [
            w for name in given if name in context.obj for w in (name, context.obj[name])
        ]
        self.as_json = "--json" in context.obj
        self.subcommand = context.invoked_subcommand

    @cached_property
    def service(self) -> "Control":
        from plantwatch.api import control

        option = self._options.get
        token = configured_token(option("--token-file"))
        return control.Control(
            option("--url"), state=option("--state"), token=token, by=option("--by")
        )

    def show(
        self, key: str, found: list[Json], none: str, columns: dict[str, Callable[[Json], object]]
    ) -> bool:
        """Print a list, and say whether words may follow it."""
        if self.as_json:
            terminal.print_json({key: found})
        elif found:
            rows = ([cell(one) for cell in columns.values()] for one in found)
            terminal.print_table(list(columns), rows)
        else:
            terminal.say(none)
        return bool(found) and not self.as_json

    def tell(self, events: list[Json]) -> None:
        """Print what a change did."""
        if self.as_json:
            terminal.print_json({"events": events})
            return
        terminal.say("\n".join(e["message"] for e in events) or "It already was. Nothing changed.")

    def suggest(self, purpose: str, *words: str) -> None:
        terminal.suggest_next(purpose, "ctl", *words, *self._place)


def fields(*names: str) -> dict[str, Callable[[Json], object]]:
    return {name.capitalize(): lambda one, name=name: one[name] for name in names}  # type: ignore[misc]


def formatted(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
