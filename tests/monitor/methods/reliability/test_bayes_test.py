from itertools import combinations

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.instruments import RECYCLE, recycle_plant
from connectors.plantfile import read_plant
from monitor.methods.balances.snapshot import Snapshot
from monitor.methods.reliability import evidence
from monitor.methods.reliability.groups import known_sizes, top_quarter
from monitor.methods.reliability.lifetimes import YEAR, beta_prior, failed_by
from monitor.pipeline import Pipeline
from replay.studies.flagging import Trials
from replay.studies.maintenance import live_through
from replay.studies.simulation import Ageing, Simulator
from tests.conftest import ROOT


@pytest.fixture(scope="module")
def steam():
    return read_plant(ROOT / "config" / "steam.toml").plant


def test_the_beta_prior_has_the_mean_and_the_sensitivity_asked_for():
    failures, survivals = beta_prior(np.array(0.01), 1.3)
    assert failures / (failures + survivals) == pytest.approx(0.01)
    assert (failures + 1) / (failures + survivals + 1) == pytest.approx(0.013)


@pytest.mark.parametrize("survivals", [50.0, 2e4])
def test_the_chance_of_having_failed_averages_over_the_beta_prior(survivals):
    periods = survivals / 3
    rates = stats.beta(2.5, survivals).ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = np.mean(1 - (1 - rates) ** periods)
    assert failed_by(*np.array([2.5, survivals, periods])) == pytest.approx(expected, rel=1e-4)


def test_the_density_under_a_fault_integrates_to_one():
    parts = [(0, 50), (50, np.inf)]
    area = sum(integrate.quad(evidence.fault_density, *ends, (4.0, 1.0))[0] for ends in parts)
    assert 2 * area / np.sqrt(2 * np.pi) == pytest.approx(1)


def test_the_odds_sum_over_every_onset():
    count, hazard = evidence.ONSETS - 2, 1e-3
    scores, ones = np.random.default_rng(0).normal(0.7, 1, (count, 1)), np.ones((count, 1))
    memory = (
        np.zeros((1, evidence.ONSETS, evidence.PARTS)),
        np.zeros((evidence.ONSETS, 0)),
        np.zeros(evidence.ONSETS, int),
        np.zeros(1),
        np.ones(1),
    )
    out = np.zeros((count, 1)), np.zeros(count), np.zeros((count, 0))
    no_flags = np.zeros(0, int), np.zeros((0, 8)), np.zeros(1, bool)
    data = scores, ones, 2 * ones, hazard * ones, hazard * ones, 0 * ones, 0 * ones, ones
    evidence.accumulate(data, memory, no_flags, np.ones(2000), np.inf, out)
    odds = 0.0
    for n in range(1, count + 1):
        z = scores[-n:].sum() / np.sqrt(n)
        prior = np.expm1(hazard) * np.exp(hazard * (n - 1))
        odds += prior * evidence.fault_density(z, 2 * np.sqrt(n), 1.0) * np.exp(z * z / 2)
    assert out[0][-1, 0] == pytest.approx(odds / (1 + odds))


def test_the_pruned_search_nearly_always_agrees_with_full_enumeration(steam):
    fit, rng = Snapshot.of(steam).solve().fit(0), np.random.default_rng(0)
    overlaps, sizes, prior = fit.overlaps(np.arange(28))[:28], 5 * fit.sigma[:28], np.log(0.01)
    groups = [group for size in range(4) for group in combinations(range(28), size)]
    chosen = np.array([[i in group for i in range(28)] for group in groups])
    agreed = []
    for errors in fit.noise(rng, 200).T:
        biased = rng.choice(28, rng.integers(3), replace=False)
        errors[biased] += sizes[biased]
        left = errors[:28] - chosen * sizes  # eq. 3.7, as printed
        everything = chosen.sum(axis=1) * prior - ((left @ overlaps) * left).sum(axis=1) / 2
        singles = prior + sizes * (overlaps @ errors[:28]) - sizes**2 * overlaps.diagonal() / 2
        top = np.array(top_quarter(singles))
        rows, odds = known_sizes(singles[top], sizes[top], overlaps[np.ix_(top, top)])
        best = tuple(top[rows[odds.argmax()] > 0])
        assert len(rows) == 64
        assert odds.max() == pytest.approx(everything[groups.index(best)] - everything[0], abs=1e-6)
        agreed.append(best == groups[everything.argmax()])
    assert np.mean(agreed) >= 0.95


def test_on_steam_the_first_flag_names_the_right_meter(steam):
    trials = Trials(steam, np.random.default_rng(0))
    found = trials.biases(280)
    assert found["right"] >= 0.63
    assert found["wrong"] <= 0.04
    assert trials.false_flags(10_000) <= 0.001


def test_learned_failure_rates_approach_the_true_ones():
    laws = dict.fromkeys(RECYCLE.sigmas, Ageing(1 / 400))
    simulator = Simulator(RECYCLE, np.random.default_rng(0), period=3600, ageing=laws)
    life = live_through(Pipeline(recycle_plant(mtbf="1000h", prior_change=1.9)), simulator, 800, 12)
    rates = [entry["failure_rate"] for entry in life.instruments.values()]
    assert np.mean(rates) == pytest.approx(YEAR / 3600 / 400, rel=0.2)
    for said, found, _ in life.calibration((0.1, 0.9)):
        assert found == pytest.approx(said, abs=0.1)
