import csv
import io
from datetime import datetime

import numpy as np
import openpyxl
import pytest

import plantwatch
from connectors.accounting import as_csv, as_workbook
from monitor.core.samples import Samples
from monitor.core.times import SECOND, to_nanoseconds
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages.balances.accounting import accounting_table
from tests.conftest import ROOT

ZONE = "Europe/Berlin"


def pipe(inlet="a", **keys):
    tags = {name: {"unit": "t/h", "sigma": 1.0, "accuracy": 1.96} for name in (inlet, "b")}
    table = {"tags": tags, "balances": {"pipe": f"`{inlet}` = b"}, "timezone": ZONE}
    return Plant.parse(
        table | {"sample_period": 600, "stages": {"reconcile": {"period": 7}}} | keys
    )


def flowing(plant, start, days=3):
    times = to_nanoseconds(datetime.fromisoformat(start)) + np.arange(144 * days) * 600 * SECOND
    noise = np.random.default_rng(0).normal(size=(len(times), 2))
    return Samples(plant.inputs, times, np.array([101.0, 99.0]) + noise)


def rows_of(pipeline):
    return list(accounting_table(pipeline.summary()["reconcile"]["accounts"], ZONE))


def table(plant, start):
    (pipeline := Pipeline(plant)).update(flowing(plant, start))
    return rows_of(pipeline)


@pytest.mark.parametrize(
    ("start", "shifts", "day", "hours"),
    [
        ("2025-03-29", [], "2025-03-30", [23]),
        ("2025-10-25", [], "2025-10-26", [25]),
        ("2025-03-29", ["00:00", "02:30", "16:00"], "2025-03-30", [23, 2.5, 12.5, 8]),
        ("2025-10-24", ["06:00", "14:00", "22:00"], "2025-10-25", [25, 8, 8, 9]),
    ],
)
def test_a_clock_change_shortens_or_lengthens_its_day(start, shifts, day, hours):
    rows = [row for row in table(pipe(shifts=shifts), start) if row["day"] == day]
    whole, *parts = inlet = [row for row in rows if row["name"] == "a"]
    assert [row["hours"] for row in inlet] == [row["hours_reconciled"] for row in inlet] == hours
    assert (whole["measured"], whole["reconciled"]) == pytest.approx(
        (101 * hours[0], 100 * hours[0]), abs=6
    )
    for key in ("measured", "reconciled") if parts else ():
        assert sum(row[key] for row in parts) == pytest.approx(whole[key], rel=1e-9)


def test_a_day_has_its_loss_and_an_uncertainty_in_which_accuracy_stays():
    a, b, loss = (row for row in table(pipe(), "2025-06-01") if row["day"] == "2025-06-02")
    assert (a["unit"], a["reconciled"]) == ("t", b["reconciled"])
    assert loss["measured"] == pytest.approx(a["measured"] - b["measured"])
    one = 1.96 * 24 * np.sqrt(1 + 1 / 144)
    found = a["measured_uncertainty"], a["reconciled_uncertainty"], loss["measured_uncertainty"]
    assert found == pytest.approx((one, one / 2**0.5, one * 2**0.5), rel=1e-3)


def test_a_gap_is_not_filled_and_a_restart_or_an_edit_loses_nothing():
    plant = pipe()
    samples = flowing(plant, "2025-06-01")
    samples = Samples.join([samples[:140], samples[176:]])
    first, second, whole = Pipeline(plant), Pipeline(plant), Pipeline(plant)
    first.update(samples[:200])
    second.restore(first.save())
    second.update(samples[200:])
    whole.update(samples)
    assert rows_of(second) == [pytest.approx(row) for row in rows_of(whole)]
    assert rows_of(whole)[3]["hours_measured"] == 18
    edited = Pipeline(pipe(correlations=[["a", "b", 0.1]]))
    edited.restore(whole.save())
    assert rows_of(edited) == rows_of(whole)


@pytest.mark.parametrize("name", ['=HYPERLINK("x")', "＝1+1"])
def test_names_stay_text(name):
    rows = table(pipe(name), "2025-06-01")
    cell = openpyxl.load_workbook(io.BytesIO(as_workbook(rows)))["Days"]["G2"]
    assert (cell.value, cell.data_type) == (name, "s")
    assert next(csv.DictReader(io.StringIO(as_csv(rows).decode("utf-8-sig"))))["name"] == f"'{name}"


def test_the_boiler_goes_from_its_export_to_a_daily_table(tmp_path):
    config = ROOT / "config"
    result = plantwatch.replay(config / "boiler.csv", config / "boiler.toml", output=tmp_path)
    assert [event["alarm"] for event in result.events()] == ["instrument:steam"]
    with (tmp_path / "accounts.csv").open(encoding="utf-8-sig") as file:
        last = {r["name"]: r for r in csv.DictReader(file) if r["shift"] == "day"}
    # The simulated steam flow swings about 50 t/h.
    assert float(last["steam"]["reconciled"]) == pytest.approx(1200, rel=0.005)
    assert float(last["steam"]["measured"]) > 1240
    assert float(last["steam"]["hours_set_aside"]) == 19
    assert openpyxl.load_workbook(tmp_path / "accounts.xlsx").sheetnames == ["Days", "Shifts"]
    assert "Loss at drum" in result.report.read_text(encoding="utf-8")


def test_a_totalisers_day_is_the_difference_of_its_counts_at_midnight():
    tags = {name: {"unit": "t", "counter": True, "sigma": 1.0} for name in "ab"}
    plant = pipe(tags=tags, stages={"reconcile": {"period": 1}})
    samples = flowing(plant, "2025-06-01T00:00+02:00")
    samples.values[:] = np.cumsum(samples.values * np.linspace(1, 2, 432)[:, None], axis=0) / 6
    (pipeline := Pipeline(plant)).update(samples)
    days = [row["measured"] for row in rows_of(pipeline) if row["name"] == "a"]
    assert days == pytest.approx(np.diff(samples.values[[0, 144, 288, -1], 0]), rel=1e-9)
