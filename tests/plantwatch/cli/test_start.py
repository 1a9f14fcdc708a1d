"""What stops plantwatch for reasons outside its input is said plainly."""

import os
import subprocess
import sys

import pyarrow as pa
import pytest

from plantwatch.cli import main


@pytest.mark.parametrize("name", ["monitor", "connectors", "replay"])
def test_a_users_module_that_hides_ours_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    (tmp_path / "mine.py").write_text("import plantwatch\nplantwatch.fit\n")
    problem = f"{name}.py hides plantwatch's own package '{name}'. Rename it"
    for arguments, status in ((["mine.py"], 1), (["-m", "plantwatch", "--version"], 2)):
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert (done.returncode, "Traceback" in done.stderr) == (status, status == 1)
        assert problem in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("start", "reader"),
    [(b"PAR1", "pyarrow.parquet.ParquetFile"), (b"PK\x03\x04", "zipfile.ZipFile")],
)
def test_a_lack_of_memory_is_not_blamed_on_the_file(tmp_path, monkeypatch, capsys, start, reader):
    def fail(*_, **__):
        raise pa.ArrowMemoryError

    import openpyxl  # noqa: F401 - while zipfile still works

    (path := tmp_path / "data").write_bytes(start)
    monkeypatch.setattr(reader, fail)
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(sys, "argv", ["plantwatch", "convert", str(path), "-o", f"{path}.csv"])
    with pytest.raises(SystemExit, match="1"):
        main()
    assert "Out of memory" in capsys.readouterr().err
