"""Problems for the sampler, as plant files' tables, and ways to look at its work."""

import json
import re

import numpy as np
import psutil

from plantwatch.api.posterior import sample_posterior

UNMEASURED = {"measured": False}


def prior(**shape):
    return {"prior": shape}


def reading(value, sigma, **more):
    return {"value": value, "sigma": sigma, **more}


def plant(tags, *balances, **more):
    return {"tags": tags, "balances": {f"b{i}": text for i, text in enumerate(balances)}, **more}


def reference(shared, name, file="bayesian"):
    known = json.loads((shared / f"reference/{file}.json").read_text(encoding="utf-8"))
    cases = [*known.get("cases", []), *known.get("flowsheets", []), known.get("robust", {})]
    return next(case for case in cases if case.get("name") == name)


def table(case):
    return {key: case[key] for key in ("tags", "balances", "correlations") if key in case}


def steam(shared, distribution, copies=1, noisier=1):
    """The 28 streams with noisy readings, or several such systems in one unit."""
    sheet, rng = reference(shared, "steam", "flowsheets"), np.random.default_rng(0)
    tags, balances = {}, {}
    for suffix in ["", *(f"_{copy}" for copy in range(1, copies))]:
        for (name, tag), flow in zip(sheet["tags"].items(), sheet["true_flows"], strict=True):
            sigma = noisier * tag["sigma"]
            value = flow + sigma * rng.uniform(-1.5, 1.5)
            tags[name + suffix] = reading(value, sigma, distribution=distribution)
        for name, text in sheet["balances"].items():
            balances[name + suffix] = re.sub(r"F\d+", rf"\g<0>{suffix}", text)
    return {"tags": tags, "balances": balances}


def sampled(case, priors=None, **options):
    return sample_posterior(table(case), priors, **options).summary


def column(result, key):
    return {name: tag[key] for name, tag in result["tags"].items() if tag.get(key) is not None}


def assert_near(result, values, sigmas, tolerance=0.05):
    """Compare means and standard deviations, in units of the latter."""
    for name, value in values.items():
        tag = result["tags"][name]
        assert abs(tag["value"] - value) <= tolerance * sigmas[name], name
        assert abs(tag["sigma"] - sigmas[name]) <= tolerance * sigmas[name], name


def assert_alike(first, second, tolerance=0.05):
    assert_near(first, column(second, "value"), column(second, "sigma"), tolerance)


def side_process(service):
    """Return the process in which a service samples."""
    children = psutil.Process(service.process.pid).children()
    (found,) = (child for child in children if "spawn_main" in " ".join(child.cmdline()))
    return found
