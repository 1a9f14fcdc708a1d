import re

import numpy as np
import pytest
from pyarrow import parquet

from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from plantwatch.cli.output.soft_sensors import print_soft_sensors
from tests.conftest import ROOT


def column(folder, name):
    return parquet.read_table(folder / "samples.parquet")[f"soft_sensor.{name}"].to_numpy()


def test_gasoline_from_the_command_line(cli, shared, tmp_path):
    data, plant = shared / "data/gasoline/gasoline.csv", tmp_path / "plant.toml"
    plant.write_text('[stages.soft_sensor]\ntarget = "octane"\ncomponents = 3\nscale = false\n')
    cli("fit", data, "-c", plant, "--rows", "0:50", "-o", tmp_path / "model")
    cli("replay", data, "-m", tmp_path / "model", "-o", tmp_path, "--no-report")
    errors = np.loadtxt(data, delimiter=",", skiprows=1)[:, 0] - column(tmp_path, "prediction")
    assert np.isfinite(errors).all()
    assert round(np.sqrt(np.mean(errors[50:] ** 2)), 4) == 0.2341


def test_the_gasoline_example_lets_the_h_principle_choose(shared, tmp_path, capsys):
    data = shared / "data/gasoline/gasoline.csv"
    model = fit(data, ROOT / "config/gasoline.toml", rows="0:50")
    done = replay(data, model=model, rows="50:60", output=tmp_path, report=False)
    found = done.summary["stages"]["soft_sensor"]["targets"]["octane"]
    assert found["components"] == found["h_principle"]["components"]
    assert found["run"]["rmse"] <= 0.30
    print_soft_sensors(model.summary)
    assert re.search(rf"\n +{found['components']} .* used", capsys.readouterr().out)
    print_soft_sensors(done.summary)
    assert f"{found['run']['rmse']:.4g}" in capsys.readouterr().out


def test_several_targets_give_simcas_predictions(shared, tmp_path):
    folder, plant = shared / "data/ldpe", tmp_path / "plant.toml"
    lines = (folder / "LDPE.csv").read_text().splitlines()
    data, targets = tmp_path / "ldpe.csv", lines[0].split(",")[-5:]
    data.write_text("".join(f"{line.partition(',')[2]}\n" for line in lines))
    plant.write_text(f"[stages.soft_sensor]\ntarget = {targets}\ncomponents = 6\n")
    replay(data, model=fit(data, plant), output=tmp_path, report=False)
    found = np.column_stack([column(tmp_path, f"prediction.{target}") for target in targets])
    expected = np.loadtxt(folder / "Yhat_A6.csv", delimiter=",")
    np.testing.assert_allclose(found, expected, rtol=5e-7, atol=6e-6)
    t2 = np.loadtxt(folder / "Hotellings_T2_A6.csv")
    np.testing.assert_allclose(column(tmp_path, "t2.Conv"), t2, rtol=1e-4)


@pytest.mark.parametrize("name", ["d00.dat", "d13_te.dat"])
def test_the_manual_quotes_the_tennessee_eastman_errors(shared, tmp_path, name):
    folder = shared / "data/tep"
    model = fit(folder / "d00_te.dat", ROOT / "config/tep-soft-sensor.toml")
    done = replay(folder / name, model=model, output=tmp_path, report=False)
    run = done.summary["stages"]["soft_sensor"]["targets"]["XMEAS_40"]["run"]
    manual = (ROOT / "docs/soft-sensors.md").read_text(encoding="utf-8")
    quoted = re.search(rf"`{name}`[^|\n]*\| ([\d.]+) \| ([\d.]+) \|", manual).groups()
    assert quoted == (f"{run['rmse']:.2f}", f"{run['rmse_of_holding']:.2f}")
