"""`plantwatch init`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch.cli import options, terminal
from plantwatch.cli.output.sources import print_discovery

_MOST_ROWS = 20


def _option(*names: str, metavar: str | None = None, text: str) -> Any:
    panel = "From a broker or an OPC UA server"
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


@options.shared(reading=options.reading)
def command(
    data: Annotated[
        list[str],
        typer.Argument(
            help="Data files, or the URL of a broker (mqtt://) or a server (opc.tcp://)."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The plant file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    topic: Annotated[
        list[str] | None, _option(metavar="FILTER", text="Topics to listen to. By default all.")
    ] = None,
    node: Annotated[
        str | None, _option(metavar="ID", text="The node to browse. By default all objects.")
    ] = None,
    listen_for: Annotated[
        str | None,
        _option("--for", metavar="TIME", text="How long to listen. By default 30s; OPC UA, 10s."),
    ] = None,
    split: Annotated[bool, _option("--split", text="Write a plant file for each device.")] = False,
    no_rebirth: Annotated[
        bool, _option("--no-rebirth", text="Never ask a Sparkplug node for its names.")
    ] = False,
    username: Annotated[str | None, _option(metavar="NAME", text="Who to log in as.")] = None,
    password_file: Annotated[Path | None, _option(text="A file with the password.")] = None,
    password_env: Annotated[
        str | None, _option(metavar="NAME", text="An environment variable with the password.")
    ] = None,
    security: Annotated[
        str | None, _option(metavar="none|sign|encrypt", text="Of an OPC UA session.")
    ] = None,
    ca_file: Annotated[Path | None, _option(text="The authority of a broker's TLS.")] = None,
    server_cert_file: Annotated[
        Path | None, _option(text="An OPC UA server's certificate. By default the one it shows.")
    ] = None,
    cert_file: Annotated[
        Path | None, _option(text="plantwatch's certificate. For OPC UA, by default one is made.")
    ] = None,
    key_file: Annotated[Path | None, _option(text="That certificate's key.")] = None,
    *,
    reading: dict[str, Any],
    as_json: options.Json = False,
) -> None:
    """Write a commented plant file from an export, a broker or an OPC UA server."""
    from monitor.core.errors import listing
    from plantwatch.api.init import init

    reading["rebirth"] = False if no_rebirth else None
    connection = {
        "topics": topic,
        "node": node,
        "username": username,
        "password_file": password_file,
        "password_env": password_env,
        "security": security,
        "ca_file": ca_file,
        "server_cert_file": server_cert_file,
        "cert_file": cert_file,
        "key_file": key_file,
    }
    with terminal.progress("Listening" if "://" in data[0] else "Reading") as moved:
        summary = init(
            data,
            output=output,
            overwrite=force,
            reading=reading,
            progress=moved,
            connection=connection,
            listen_for=listen_for,
            split=split,
        )
    if as_json:
        terminal.print_json(summary)
        return
    if "url" in summary:
        print_discovery(summary)
        return
    rows = [
        (
            tag,
            summary["units"].get(tag, ""),
            f"{low:.6g}",
            f"{high:.6g}",
            summary["missing"].get(tag, 0),
        )
        for tag, (low, high) in summary["ranges"].items()
    ]
    terminal.print_table(["Tag", "Unit", ">Lowest", ">Highest", ">Missing"], rows[:_MOST_ROWS])
    terminal.say(f"and {len(rows) - _MOST_ROWS:,} more.\n" if len(rows) > _MOST_ROWS else "")
    terminal.say(f"Wrote {output} from {terminal.describe_table(summary)}")
    reasons: dict[str, list[str]] = {}
    for tag, why in summary["left_out"].items():
        reasons.setdefault(why.partition(", at")[0], []).append(tag)
    for why, tags in reasons.items():
        terminal.say(f"Left out, as {why}: {listing(tags, _MOST_ROWS)}.")
    for note in summary["notes"]:
        if not note.startswith("Left out for want"):
            terminal.say(note)
    model = output.parent / summary["model"]
    terminal.suggest_next("learn normal operation", "fit", *data, "-c", output, "-o", model)
