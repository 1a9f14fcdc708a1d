"""`plantwatch tep`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from plantwatch import terminal

_TITLES = {"pca_t2": "PCA T²", "pca_spe": "PCA SPE", "cpc": "CPC", "default": "Default"}


def command(
    folder: Annotated[
        Path | None, typer.Argument(help="Has the .dat files. Without it, they are downloaded.")
    ] = None,
    normal: Annotated[
        list[Path] | None, typer.Option(help="A normal run to measure false alarms on. Repeatable.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror to download the files from.")
    ] = None,
    as_json: terminal.Json = False,
) -> None:
    """Run the Tennessee Eastman benchmark: the published methods, and the defaults."""
    from plantwatch.benchmark import tep

    with terminal.progress("Tennessee Eastman") as moved:
        result = tep(folder, normal=normal or (), source=source, progress=moved)
    if as_json:
        terminal.print_json(result)
    else:
        _print(result)


def _print(result: dict[str, Any]) -> None:
    methods = result["methods"]
    cpc, default = methods["cpc"], methods["default"]
    rows: list[list[object]] = []
    for fault, alarm in default["alarm"].items():
        delay = cpc["delay"][fault]
        shares = [f"{method['detection'][fault]:.1f}" for method in methods.values()]
        raised = [alarm["delay"], alarm["tags"][0]] if alarm else ["-", "-"]
        rows.append([fault, *shares, "-" if delay is None else delay, *raised])
    for title, key in (("Mean of 18", "mean_detection"), ("False alarms", "false_alarm")):
        rows.append([title, *(f"{method[key]:.1f}" for method in methods.values()), "", "", ""])
    titles = [f">{_TITLES[name]}" for name in methods]
    terminal.say("Samples over the limit in percent, and delays in samples of 3 minutes.\n")
    terminal.print_table([">Fault", *titles, ">CPC delay", ">Alarm delay", "Names"], rows)
    terminal.say(
        f"\nThe defaults find {default['mean_detection']:.1f}% of the faulty samples, and flag "
        f"{default['false_alarm']:.1f}% of {result['normal_samples']:,} normal ones. CPC as "
        f"published finds {cpc['mean_detection']:.1f}%, and flags {cpc['false_alarm']:.1f}%.\n"
        "The mean leaves out faults 3, 9 and 15, as the paper does. CPC's delay counts to the "
        "first of six samples in a row, and the alarm's to when it is raised."
    )
    terminal.suggest_next("try your own history", "init", "EXPORT.csv", "-o", "plant.toml")
