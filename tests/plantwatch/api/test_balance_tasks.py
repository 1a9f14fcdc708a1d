import json
import tomllib

import jsonschema
import numpy as np
import pytest

from plantwatch.api.check import check, plant_schema
from plantwatch.api.fit import fit
from plantwatch.api.power import power
from plantwatch.api.reconcile import reconcile
from plantwatch.api.replay import replay
from tests.conftest import ROOT
from tests.monitor.methods.balances.plants import BYPASS, FLOWS, write_plant

CONFIG = ROOT / "config"
METERS = {name: {"sigma": 1} for name in FLOWS}


def reference(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.mark.parametrize("starts", [True, False])
def test_reconcile_reproduces_the_published_cases(shared, tmp_path, starts):
    for case in reference(shared, "least-squares")["cases"]:
        for tag in () if starts else case["tags"].values():
            tag.pop("start", None)
        tags = reconcile(write_plant(tmp_path / "plant.toml", case))["tags"]
        for key in ("value", "sigma", "class"):
            expected = case.get(key, {})
            found = {name: tags[name][key] for name in expected}
            assert found == pytest.approx(expected, abs=case["tolerance"]), case["name"]


def test_power_reproduces_the_1985_tables(shared, tmp_path):
    tables = reference(shared, "measurement-test-power")
    for case in tables["cases"]:
        tags = power(write_plant(tmp_path / "p.toml", case), case["ratio"], tables["alpha"])["tags"]
        for key in ("pa", "pb"):
            found = [tag[key] for tag in tags.values()]
            assert found == pytest.approx(case[key], abs=tables["tolerance"]), case["run"]


def test_power_on_steam_is_the_published_one():
    result = power(CONFIG / "steam.toml", 2, 0.1, up_to=7, exact=True)
    assert result["mean_pa"] == pytest.approx(0.369, abs=0.02)
    f8 = result["tags"]["F8"]
    assert f8["pa_interval"][0] < f8["pa"] < f8["pa_interval"][1] < f8["pa"] + 0.01
    assert "F1" not in f8["same_power_as"]


def test_mcnemar_brackets_meters_with_equal_power(tmp_path):
    plant = write_plant(tmp_path / "p.toml", {"tags": METERS, "balances": {"a": "F1 + F2 = F3"}})
    tags = power(plant)["tags"]
    assert tags["F1"]["same_power_as"] == ["F2", "F3"]
    assert tags["F4"]["pa"] == 0


def test_check_tells_what_cannot_be_seen(tmp_path):
    tags = METERS | {"u": {"measured": False}, "v": {"measured": False}}
    balances = {"a": "F1 = F2 + F3", "b": "F2 = F4", "again": "F1 = F4 + F3", "c": "F5 = u + v"}
    found = check(write_plant(tmp_path / "p.toml", {"tags": tags, "balances": balances}))[
        "balances"
    ]
    assert [found["tags"][name]["class"] for name in ("F1", "F5", "u")] == [
        "redundant",
        "nonredundant",
        "unobservable",
    ]
    assert found["dependent"] == {"again": ["a", "b"]}
    assert {"tags": ["F1", "F3"], "leaks": ["a"]} in found["groups"]
    assert (found["added_meter"]["tag"], found["added_meter"]["observable"]) == ("u", 2)


def test_the_smallest_bias_is_caught_nine_times_in_ten(tmp_path):
    case = {
        "tags": METERS,
        "balances": {"a": "F1 = F2"},
        "stages": {"reconcile": {"period": 1, "alpha": 0.01}},
    }
    plant = write_plant(tmp_path / "p.toml", case)
    least = check(plant)["balances"]["tags"]["F1"]["smallest_bias"]
    assert power(plant, least, 0.01)["tags"]["F1"]["pa"] == pytest.approx(0.9, abs=0.01)


def test_the_added_meter_is_the_one_that_brings_others_under_check(tmp_path):
    tags = METERS | {"F6": {"measured": False}}
    balances = {"a": "F1 = F2", "b": "F3 + F4 + F5 = F6"}
    found = check(write_plant(tmp_path / "p.toml", {"tags": tags, "balances": balances}))
    assert found["balances"]["added_meter"].items() >= {"tag": "F6", "checked": 3}.items()


def test_check_says_whether_the_model_exists_and_matches(tmp_path):
    plant, data = tmp_path / "p.toml", tmp_path / "data.csv"
    text = 'model = "p.model"\n[balances]\na = "F1 = F2"\n[stages.reconcile]\n'
    plant.write_text(text)
    assert check(plant)["model"]["status"] == "missing"
    values = np.random.default_rng(0).normal(50, 1, (300, 2))
    np.savetxt(data, values, delimiter=",", header="F1,F2", comments="")
    fit(data, plant, output=tmp_path / "p.model")
    found = check(plant)
    assert found["model"]["status"] == "matches"
    assert found["balances"]["tags"]["F1"]["sigma"] == pytest.approx(1, abs=0.2)
    plant.write_text(text.replace("F1 =", "2 * F1 ="))
    assert check(plant)["model"]["status"] == "mismatched"
    (tmp_path / "p.model").write_text("something else")
    assert check(plant)["model"]["status"] == "unreadable"


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*.toml")), ids=lambda path: path.name)
def test_every_example_passes_check_and_the_schema(path):
    json.dumps(check(path), allow_nan=False)
    jsonschema.Draft202012Validator(plant_schema()).validate(tomllib.loads(path.read_text()))


def test_the_schema_knows_the_stages_settings(cli):
    schema = json.loads(cli("check", "--schema").stdout)
    with pytest.raises(jsonschema.ValidationError, match="perod"):
        jsonschema.validate({"stages": {"reconcile": {"perod": 3}}}, schema)


def test_the_commands_speak_in_words(cli, tmp_path):
    tags = {
        name: {"value": value + 9 * (name == "F2"), "sigma": 1} for name, value in FLOWS.items()
    }
    plant = write_plant(tmp_path / "p.toml", {"tags": tags, "balances": BYPASS})
    assert "F2 would read 9 too high" in cli("reconcile", plant).stdout
    assert "F1 and a leak at split" in cli("check", plant).stdout
    assert (
        json.loads(cli("power", plant, "--ratio", 5, "--alpha", 0.1, "--json").stdout)["tags"][
            "F1"
        ]["pa"]
        > 0.8
    )
    write_plant(plant, {"tags": tags, "balances": {"a": "F1 = F2", "b": "F1 = F2 + 1"}})
    assert (
        "p.toml: balances: The equations a and b contradict" in cli("check", plant, status=2).stderr
    )


def test_normal_tennessee_eastman_runs_raise_next_to_no_balance_alarms(shared, tmp_path):
    plant = tmp_path / "tep.toml"
    plant.write_text((CONFIG / "tep.toml").read_text() + "\n[stages.reconcile]\n[stages.bayes]\n")
    model = fit(shared / "data" / "tep" / "d00_te.dat", plant)
    runs = sorted((shared / "data" / "tep-normal").glob("*.csv"))
    alarms = [
        replay(run, plant, model, output=tmp_path, report=False).summary["alarms"] for run in runs
    ]
    assert len(runs) == 10
    assert sum(sum(counts.values()) for counts in alarms) <= 1
