"""One live sample through all stages, beside other libraries scoring one row.

Each library is installed into an environment of its own, in the user's cache.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import Figure, best_times
from benchmarks._data import tep_run
from connectors.download import cache_folder
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from replay.studies import tep

ROWS = 500
# Each package's set-up, and its call on one row. They find `train`, `test` and `i` defined.
RIVALS = {
    "bibmon": (
        """
import bibmon
model = bibmon.PCA()
model.fit(train)
rows = [test.iloc[[i]] for i in range(len(test))]""",
        "model.predict(rows[i])",
    ),
    "process-improve": (
        """
from process_improve.multivariate.methods import PCA, MCUVScaler
scaler = MCUVScaler().fit(train)
model = PCA(n_components=14).fit(scaler.transform(train))
rows = [scaler.transform(test.iloc[[i]]) for i in range(len(test))]""",
        "model.diagnose(rows[i])",
    ),
    "river": (
        """
from river import anomaly, preprocessing
model = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0)
for row in train.to_dict("records"): model.learn_one(row)
rows = test.to_dict("records")""",
        "model.score_one(rows[i])",
    ),
}
SCRIPT = """
import sys, timeit, numpy, pandas
train, test = (pandas.DataFrame(numpy.load(path)).add_prefix("tag") for path in sys.argv[1:])
{}
def all_rows():
    for i in range(len(test)): {}
print(min(timeit.repeat(all_rows, number=1, repeat=3)) / len(test))
"""


def environment(package: str) -> Path:
    python = cache_folder("benchmarks") / package / "bin/python"
    if not (installed := python.with_name("installed")).exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        install = [python, "-m", "pip", "install", "-qq", "--disable-pip-version-check"]
        subprocess.run([*install, package, "pandas"], check=True)
        installed.touch()
    return python


def run(quick: bool) -> Iterator[Figure]:
    train, test = tep_run("tep/d00_te.dat"), tep_run("tep-normal/run00.csv")[:ROWS]
    model = fit_model(tep.PLANT, train)
    pipeline, rows = Pipeline(model.plant, model, live=True), [test[i : i + 1] for i in range(ROWS)]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("train.npy", "test.npy")]
        np.save(paths[0], train.values)
        np.save(paths[1], test.values)
        for package, code in RIVALS.items():
            command = [environment(package), "-W", "ignore", "-c", SCRIPT.format(*code), *paths]
            theirs = ours = np.inf
            for _ in range(1 if quick else 5):  # in turns, so that each meets a quiet moment
                theirs = min(theirs, float(subprocess.check_output(command).split()[-1]))
                times = best_times(lambda: [pipeline.update(row) for row in rows], repeats=30)
                ours = min(ours, times[0] / ROWS)
            target = {"bibmon": 10, "river": 1}.get(package)
            yield Figure(f"one live sample: times as fast as {package}", theirs / ours, target)
    yield Figure("one live sample through all stages and alarms: µs", 1e6 * ours)
