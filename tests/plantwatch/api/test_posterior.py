import json

import numpy as np
import pytest
from pyarrow import parquet

import plantwatch
from tests.browser import MARKUP, SCRIPT, chromium, expect, traces, visit
from tests.conftest import ROOT
from tests.monitor.methods.balances.plants import write_plant
from tests.monitor.methods.sampling.cases import UNMEASURED, plant, prior

ESTIMATES, SORTING = ROOT / "config/estimates.toml", ROOT / "config/sorting.toml"


def test_json_files_and_python_give_the_same_result(cli, tmp_path):
    options = ["--metric", "euclidean", "--seed", 3, "--draws", 5000, "--alpha", 0.1]
    done = cli("reconcile", SORTING, "--method", "bayes", *options, "-o", tmp_path, "--json")
    result = json.loads(done.stdout)
    keys = {"metric": "euclidean", "seed": 3, "draws": 5000, "alpha": 0.1}
    assert result == plantwatch.reconcile(SORTING, method="bayes", **keys)
    assert result == json.loads((tmp_path / "summary.json").read_text())
    draws = parquet.read_table(tmp_path / "draws.parquet")
    feed, light, heavy = (draws[name].to_numpy() for name in ("feed", "light", "heavy"))
    assert (draws.num_rows, draws.column_names) == (5000, list(result["tags"]))
    assert draws.schema.field("feed").metadata == {b"unit": b"t/d"}
    np.testing.assert_allclose(feed, light + heavy)
    assert feed.mean() == pytest.approx(result["tags"]["feed"]["value"])
    low, high = result["tags"]["feed"]["hpd"]
    assert ((feed >= low) & (feed <= high)).mean() == pytest.approx(0.9, abs=0.005)


def test_terminal_names_the_gross_error_and_the_next_step(cli):
    text = cli("reconcile", ESTIMATES, "--method", "robust").stdout
    assert all(words in text for words in ("Weight", "gross error in x2", "robust -o results"))


def test_priors_in_conflict_are_bad_input(cli, tmp_path):
    case = plant({"a": prior(uniform=[0, 1]), "b": prior(uniform=[2, 3])}, "a = b")
    done = cli("reconcile", write_plant(tmp_path / "p.toml", case), "--method", "bayes", status=2)
    assert "a (0 to 1) and b (2 to 3)" in " ".join(done.stderr.split())
    assert "--method bayes" in cli("reconcile", ESTIMATES, "-o", tmp_path, status=2).stderr


def test_page_shows_priors_beside_posteriors_and_names_as_text(program, tmp_path):
    tags = {MARKUP: prior(triangular=[0, 1, 2]) | {"unit": SCRIPT}, "b": prior(uniform=[7, 8])}
    tags |= {"c": prior(normal=[7.5, 0.2]), "d": UNMEASURED, "k": {"constant": 2}}
    case = plant(tags, f"`{MARKUP}` = b", "b = c", "d = k * c", name=SCRIPT)
    plantwatch.sample_posterior(case, robust=True, draws=20_000).write(tmp_path)
    address = (tmp_path / "posterior.html").as_uri()
    with chromium(program("chromium")) as browser, visit(browser, address) as page:
        expect(page.locator(".js-plotly-plot")).to_have_count(4)
        figure = page.locator("figure").first
        expect(figure.locator("figcaption b")).to_have_text(f"{MARKUP}, {SCRIPT}")
        expect(page.locator(".caution")).to_contain_text(f"gross error in {MARKUP}")
        lines = traces(figure)
        assert set(lines) == {"Prior", "Widened prior", "Posterior"}
        for name, peak in (("Prior", 1), ("Posterior", 7.5)):
            x, y = lines[name]["x"], lines[name]["y"]
            assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)
            assert x[np.argmax(y)] == pytest.approx(peak, abs=0.1)
