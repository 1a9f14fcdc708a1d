"""Bayesian reconciliation: accuracy, speed, memory, and what it costs the service."""

import json
import statistics
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks import SHARED, Figure, best_times
from benchmarks._live import START, bench
from monitor.methods.sampling.chains import effective_size
from plantwatch.api.posterior import sample_posterior
from tests.monitor.methods.balances.plants import write_plant
from tests.monitor.methods.sampling.cases import reference, sampled, side_process, steam, table
from tests.programs import Client, Service, request


def run(quick: bool) -> Iterator[Figure]:
    yield from _accuracy(range(1 if quick else 5))
    yield from _speed(quick)
    yield from _plants(quick)
    yield from _service(40 if quick else 200)


def _accuracy(seeds: range) -> Iterator[Figure]:
    known = json.loads((SHARED / "reference/bayesian.json").read_text(encoding="utf-8"))
    errors, points, weights = [], [], []
    for case, seed in (
        (case, seed) for case in [*known["cases"], known["robust"]] for seed in seeds
    ):
        result = sampled(
            case, metric=case.get("metric", "scaled"), seed=seed, robust="weight" in case
        )
        tags = result["tags"]
        for name, sigma in case.get("sigma", {}).items():
            errors += [abs(tags[name][key] - case[key][name]) / sigma for key in ("value", "sigma")]
        weights += [abs(tags[name]["weight"] - w) for name, w in case.get("weight", {}).items()]
        if case["paper_acceptance_rate"]:
            points.append(100 * abs(result["acceptance_rate"] - case["paper_acceptance_rate"]))
    yield Figure(
        "published cases: largest error of a mean or sigma, sigmas", max(errors), at_most=0.05
    )
    yield Figure("largest error of an acceptance rate, points", max(points), at_most=3)
    yield Figure("largest error of a robust weight", max(weights), at_most=0.03)


def _one_at_a_time(case: dict, count: int) -> float:
    """Run the papers' algorithm on nine-flows with SciPy, and return its effective sample size."""
    priors, rng = {}, np.random.default_rng(0)
    for name, tag in case["tags"].items():
        if "prior" in tag:
            mean, sigma = tag["prior"]["lognormal"]
            ratio = 1 + (sigma / mean) ** 2
            priors[name] = stats.lognorm(np.log(ratio) ** 0.5, scale=mean / ratio**0.5)
    free, chain, level, point = [priors[f"x{i}"] for i in (1, 2, 4, 6, 9)], [], -np.inf, None
    while len(chain) < count:
        x1, x2, x4, x6, x9 = (prior.rvs(random_state=rng) for prior in free)
        x5, x7, x8 = x1 + x4 + x6, x1 + x4, x1 + x4 - x9
        if min(x8, x3 := x2 + x8 - x4) >= 0:
            height = priors["x5"].logpdf(x5) + priors["x7"].logpdf(x7)
            if np.log(rng.random()) < height - level:
                level, point = height, (x1, x2, x3, x4, x5, x6, x7, x8, x9)
        if point:
            chain.append(point)
    return min(effective_size(row[None]) for row in np.transpose(chain))


def _speed(quick: bool) -> Iterator[Figure]:
    case, count, sizes = reference(SHARED, "nine-flows"), 2000 if quick else 10_000, {}
    ours, theirs = best_times(
        lambda: sizes.update(ours=sampled(case)["effective_sample_size"]),
        lambda: sizes.update(theirs=_one_at_a_time(case, count)),
        repeats=3 if quick else 5,
    )
    rate = sizes["ours"] / ours
    yield Figure("nine-flows: effective draws a second, with all statistics", rate)
    yield Figure(
        "that ÷ a loop of single SciPy draws", rate * theirs / sizes["theirs"], at_least=100
    )


def _plants(quick: bool) -> Iterator[Figure]:
    plants = [("lognormal", 1), ("uniform", 1)] + [("lognormal", 8), ("uniform", 8)] * (not quick)
    for shape, copies in plants:
        result = sampled(steam(SHARED, shape, copies))
        name = f"steam, {28 * copies} streams, {shape} priors"
        share = 100 * result["effective_sample_size"] / result["draws"]
        least = 10 if shape == "lognormal" else None
        yield Figure(f"{name}: effective draws ({result['sampler']}), %", share, at_least=least)
        yield Figure(f"{name}: accepted from the priors, %", 100 * result["prior_acceptance_rate"])
    tracemalloc.start()
    found = sample_posterior(table(steam(SHARED, "lognormal")), draws=300_000 if quick else 10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    kept = sum(row.nbytes for row in found.draws.values())
    yield Figure("peak memory ÷ the draws kept", peak / kept, at_most=1.5)


def _service(count: int) -> Iterator[Figure]:
    """Time one service in turns: while it samples without pause, and with the sampler frozen."""
    case, rng = steam(SHARED, "lognormal"), np.random.default_rng(0)
    values = {name: tag["value"] for name, tag in case["tags"].items()}
    stages = {"bayes": {}, "reconcile": {"period": 1, "method": "bayes", "draws": 200_000}}
    taken, scraped = ({True: [], False: []} for _ in range(2))
    with bench() as (folder, broker, _), Client(broker.port) as client:
        path = write_plant(folder / "steam.toml", case | {"stages": stages})
        link = f'mqtt = {{ url = "{broker.url}", topics = ["steam"], silence = "1h" }}'
        path.write_text(f'sample_period = "1s"\n{link}\n{path.read_text()}')
        with Service([path], folder / "state") as service:
            client.publish("steam", [{"timestamp": START, **values}])
            service.until(lambda: service.metric("posterior_mean"))
            sampler = side_process(service)
            try:
                for number in range(1, count + 1):
                    sampling = number % 2 == 0
                    (sampler.resume if sampling else sampler.suspend)()
                    time.sleep(rng.uniform(0.12, 0.22))  # out of step with the service's saves
                    start = time.perf_counter()
                    client.publish("steam", [{"timestamp": START + number, **values}])
                    while service.get("units")["units"][0]["samples"] <= number:
                        time.sleep(0.001)
                    taken[sampling].append((middle := time.perf_counter()) - start)
                    request(service.port, "/metrics")
                    scraped[sampling].append(time.perf_counter() - middle)
            finally:
                sampler.resume()
    for what, times in (("a sample through all stages", taken), ("/metrics", scraped)):
        ratio = statistics.median(times[True]) / statistics.median(times[False])
        yield Figure(f"median time of {what}, sampling ÷ not", ratio, at_most=1.5)
