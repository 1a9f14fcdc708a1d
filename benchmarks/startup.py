"""A warm start of the service, and its memory, with Tennessee Eastman as its one unit."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks import ROOT, SHARED, Figure, best_times
from benchmarks._live import bench, memory, wait_until_taken
from plantwatch.api.fit import fit
from plantwatch.api.publish import publish
from tests.programs import Service


def run(quick: bool) -> Iterator[Figure]:
    with bench() as (folder, broker, _):
        plant, data = folder / "tep.toml", SHARED / "data/tep"
        text = (ROOT / "config/tep.toml").read_text()
        plant.write_text(text.replace("mqtt://127.0.0.1:1883", broker.url))
        fit(data / "d00_te.dat", plant, output=folder / "tep.model")
        with Service([plant], folder / "state") as service:
            publish(data / "d04_te.dat", plant)
            wait_until_taken(service, 960)
            yield Figure("memory with one unit, MB", memory(service), at_most=300)

            def restart() -> None:
                service.kill()
                service.start()

            def imports() -> None:
                subprocess.run(
                    [sys.executable, "-c", "import numpy, scipy.stats, pyarrow"], check=True
                )

            ours, theirs = best_times(restart, imports, repeats=2 if quick else 7)
    yield Figure("warm start to /readyz, s", ours)
    yield Figure("that ÷ importing numpy, scipy.stats and pyarrow", ours / theirs, at_most=3)
