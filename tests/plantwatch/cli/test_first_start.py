import json
import os
import subprocess
import sys


def test_a_first_start_says_that_it_compiles_and_the_next_does_not(tmp_path):
    (tmp_path / "plant.toml").write_text('sample_period = "1s"\n[tags.a]\n[stages.sensors]\n')
    (tmp_path / "data.csv").write_text("a\n" + "".join(f"{i % 7}\n" for i in range(50)))
    command = [sys.executable, "-m", "plantwatch", "replay", tmp_path / "data.csv", "--json"]
    command += ["-c", tmp_path / "plant.toml", "-o", tmp_path / "out", "--no-report"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count("Compiling") == 1
    assert "Compiling" not in second.stderr
    assert json.loads(first.stdout)["samples"] == 50
    assert len(list((tmp_path / "cache").rglob("*.nbi"))) == 1  # no stage but the plant's own
