"""Detection and false alarms on Tennessee Eastman, SKAB and the bibmon plant."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks import ROOT, SHARED, Figure
from benchmarks._data import normal_runs, tep_run
from monitor.core.samples import Samples
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Outcome, Pipeline
from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from replay.studies import tep

USUAL = [fault for fault in tep.FAULTS if fault not in tep.HARD_FAULTS]


def run(quick: bool) -> Iterator[Figure]:
    yield from tennessee_eastman()
    yield from missing_cells()
    yield from adapting()
    yield from naming()
    with tempfile.TemporaryDirectory() as folder:
        yield from skab(Path(folder))
        yield from bibmon(Path(folder))


def tennessee_eastman() -> Iterator[Figure]:
    normal = sorted(SHARED.glob("data/tep-normal/*.csv"))
    methods = tep.compare(SHARED / "data/tep", normal)["methods"]
    default = methods.pop("default")
    for name, method in methods.items():
        yield Figure(f"TE, {name} as published: detection %", method["mean_detection"])
        yield Figure(f"TE, {name} as published: false alarms %", method["false_alarm"])
    yield Figure("TE, defaults: detection %", default["mean_detection"], at_least=96)
    yield Figure("TE, defaults: false alarms %", default["false_alarm"], at_most=1)
    yield Figure("TE, defaults: alarms in 5 days", 5 * default["false_alarms_per_day"], at_most=1)
    later = [
        default["alarm"][str(fault)]["delay"] - (methods["cpc"]["delay"][str(fault)] + 5)
        for fault in USUAL[:-1]
    ]
    yield Figure("TE, samples later than CPC's sixth in a row: most", max(later), at_most=5)
    yield Figure("TE, samples later than CPC's sixth in a row: mean", np.mean(later))
    for fault in (*tep.HARD_FAULTS, 21):
        yield Figure(f"TE, defaults: fault {fault} detection %", default["detection"][str(fault)])


def watched(model: Model, samples: Samples) -> Outcome:
    return Pipeline(model.plant, model).update(samples)


def missing_cells() -> Iterator[Figure]:
    rng = np.random.default_rng(0)

    def holed(samples: Samples) -> Samples:
        samples.values[rng.random(samples.values.shape) < 0.05] = np.nan
        return samples

    for where, spoil in (("the test runs", lambda samples: samples), ("training too", holed)):
        model = fit_model(tep.PLANT, spoil(tep_run("tep/d00_te.dat")))
        runs = (holed(tep_run(f"tep/d{fault:02d}_te.dat")) for fault in USUAL)
        found = [watched(model, one).abnormal[tep.ONSET :] > 0 for one in runs]
        false = [watched(model, holed(one)).abnormal > 0 for one in normal_runs()]
        yield Figure(f"TE, 5% missing in {where}: detection %", 100 * np.mean(found), at_least=94)
        yield Figure(
            f"TE, 5% missing in {where}: false alarms %", 100 * np.mean(false), at_most=1.5
        )


def adapting() -> Iterator[Figure]:
    model = fit_model(tep.PLANT.changed(adaptation={}), tep_run("tep/d00_te.dat"))
    runs = (tep_run(f"tep/d{fault:02d}_te.dat") for fault in USUAL)
    found = [watched(model, one).abnormal[tep.ONSET :] > 0 for one in runs]
    false = [watched(model, one).abnormal > 0 for one in normal_runs()]
    yield Figure("TE, with adaptation: detection %", 100 * np.mean(found))
    yield Figure("TE, with adaptation: false alarms %", 100 * np.mean(false), at_most=1)


def naming() -> Iterator[Figure]:
    training = tep_run("tep/d00_te.dat")
    model, named = fit_model(tep.PLANT, training), []
    for number, normal in enumerate(normal_runs()):
        named.append(0)
        for column, tag in enumerate(tep.TAGS):
            stream = Samples(normal.tags, normal.times[:200], normal.values[:200].copy())
            stream.values[160:, column] += (-1) ** number * 4 * training.values[:, column].std()
            events = [e for e in watched(model, stream).events if e.kind == "raised"]
            named[-1] += any(e.sample >= 160 and e.tags[0] == tag for e in events[-1:])
    yield Figure("TE, 4-sigma bias named first, of 33 tags: worst of 10 runs", min(named), 31)


def skab(folder: Path) -> Iterator[Figure]:
    files = [path for path in SHARED.glob("data/skab/*/*.csv") if path.stem != "anomaly-free"]
    for name, plant in (("config/skab.toml", ROOT / "config/skab.toml"), ("defaults", None)):
        counts: Counter[str] = Counter()
        for path in files:
            model = fit(path, plant, rows=":400", reading={"ignore": ["anomaly", "changepoint"]})
            options = {"rows": "400:", "labels": "anomaly", "report": False}
            scores = replay(path, model=model, output=folder, **options).summary["scores"]
            counts.update({key: n for key, n in scores.items() if key.endswith("tives")})
        hits, false = counts["true_positives"], counts["false_positives"]
        f1 = 2 * hits / (2 * hits + false + counts["false_negatives"])
        rate = 100 * false / (false + counts["true_negatives"])
        yield Figure(f"SKAB, {name}: F1", f1, at_least=0.8 if plant else None)
        yield Figure(f"SKAB, {name}: false alarms %", rate, at_most=13.5 if plant else None)


def bibmon(folder: Path) -> Iterator[Figure]:
    path = SHARED / "data/bibmon/real_process_data.csv"
    model = fit(path, since="2017-12-24 12:00", until="2018-01-01")
    result = replay(path, model=model, since="2018-01-01", output=folder, report=False)
    raised = [event for event in result.events() if event["kind"] in ("raised", "updated")]
    raised = [event for event in raised if event["category"] != "data"]
    for event in raised:
        print(f"    {event['time']}  {event['category']:<10}  {event['message']}")
    start = datetime.fromisoformat("2018-01-02T06:00Z")
    times = [datetime.fromisoformat(e["time"]) for e in raised if "tag100" in e["tags"][:3]]
    minutes = min(((t - start).total_seconds() / 60 for t in times if t >= start), default=np.inf)
    yield Figure("bibmon: minutes to an alarm with tag100 among its first three", minutes, None, 30)
    yield Figure("bibmon: other alarms and updates in the three test days", len(raised) - 1)
