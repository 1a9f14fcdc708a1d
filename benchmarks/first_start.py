"""From nothing compiled to the first result, beside the release, on Tennessee Eastman."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import ROOT, SHARED, Figure
from benchmarks._data import Cost, cost_of, least, release


def fit_and_replay(source: Path) -> tuple[Cost, Cost]:
    """Return the cost of a first fit, and of that with the replay that follows."""
    data = SHARED / "data/tep"
    with tempfile.TemporaryDirectory() as name:
        model, cache = Path(name) / "tep.model", Path(name) / "cache"
        fit = cost_of("fit", data / "d00_te.dat", "-o", model, source=source, cache=cache)
        options = "-m", model, "-o", Path(name) / "out", "--no-report"
        replay = cost_of("replay", data / "d01_te.dat", *options, source=source, cache=cache)
    return fit, Cost(fit.seconds + replay.seconds, 0, fit.processor + replay.processor)


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        sources = ROOT, release(Path(name))
        turns = [[fit_and_replay(source) for source in sources] for _ in range(1 if quick else 3)]
    for step, what in enumerate(("first fit", "first fit and replay")):
        ours, theirs = (least([turn[side][step] for turn in turns]) for side in (0, 1))
        yield Figure(f"{what}, empty cache: seconds", ours.seconds)
        yield Figure("that ÷ the release's", ours.seconds / theirs.seconds, at_most=0.5)
        yield Figure("the same in processor time", ours.processor / theirs.processor)
