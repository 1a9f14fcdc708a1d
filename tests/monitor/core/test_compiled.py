"""The cache of compiled kernels, across edits and damage."""

import importlib
import sys

import pytest

HEAD = "from monitor.core.compiled import kernel\n"
SOURCES = {
    "limits": "FACTOR = 2\n",
    "inner": f"{HEAD}from limits import FACTOR\n@kernel\ndef scale(x):\n    return x * FACTOR\n",
    "outer": f"{HEAD}from inner import scale\n@kernel\ndef run(x):\n    return scale(x) + 1\n",
    "other": f"{HEAD}@kernel\ndef run(x):\n    return -x\n",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a module anew, and return its result and whether that came from the cache."""
    from monitor.core import compiled

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    for name, text in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(text)

    def run(name):
        compiled._source.cache_clear()
        try:
            kernel = importlib.import_module(name).run
            return kernel(10), bool(kernel.stats.cache_hits)
        finally:
            for module in SOURCES:
                sys.modules.pop(module, None)

    return run


def test_an_edit_recompiles_the_kernels_that_reach_it_and_no_others(start, tmp_path):
    assert (start("outer"), start("other"), start("outer")) == ((21, 0), (-10, 0), (21, 1))
    (tmp_path / "inner.py").write_text(SOURCES["inner"].replace("x * F", "x + F"))
    assert (start("outer"), start("other")) == ((13, 0), (-10, 1))
    (tmp_path / "limits.py").write_text("FACTOR = 5\n")
    assert (start("outer"), start("outer")) == ((16, 0), (16, 1))


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "cut", "zeros"])
def test_a_damaged_cache_is_made_again(start, tmp_path, ending, damage):
    start("other")
    (path,) = tmp_path.glob(f"__pycache__/*.{ending}")
    data = path.read_bytes()
    half = len(data) // 2
    zeros = data[:half] + bytes(64) + data[half + 64 :]
    path.write_bytes({"empty": b"", "cut": data[:half], "zeros": zeros}[damage])
    assert (start("other"), start("other")) == ((-10, 0), (-10, 1))


def test_old_code_under_a_new_index_is_not_used(start, tmp_path):
    start("other")
    (path,) = tmp_path.glob("__pycache__/*.nbc")
    old = path.read_bytes()
    (tmp_path / "other.py").write_text(SOURCES["other"].replace("-x", "x"))
    start("other")
    path.write_bytes(old)  # as after a power cut between the two writes
    assert start("other") == (10, 0)
