import numpy as np
import pytest

from replay.studies.simulation import Ageing, Follower, Network, Simulator

NETWORK = Network(
    feeds={"feed": 10.0},
    nodes={
        "mix": (["feed", "back"], {"total": 1.0}),
        "split": (["total"], {"back": 0.2, "out": 0.8}),
    },
    sigmas=dict.fromkeys(("feed", "back", "total", "out", "T"), 0.1),
    followers={"T": Follower(80.0, {"total": 2.0})},
)


def test_true_flows_close_the_balances_but_for_a_leak():
    simulator = Simulator(NETWORK, np.random.default_rng(0))
    simulator.leaks["split"] = 0.5
    feed, back, total, out, _ = simulator.run(20_000).truth.T
    np.testing.assert_allclose(feed + back, total)
    np.testing.assert_allclose(total - back - out, 0.5)
    assert feed.std() == pytest.approx(0.2, rel=0.1)


def test_bias_moves_the_reading_and_an_upset_moves_the_truth():
    simulator = Simulator(NETWORK, np.random.default_rng(0))
    simulator.biases["out"], simulator.upsets["T"] = 1.0, 5.0
    run = simulator.run(5000)
    assert (run.samples.values - run.truth).mean(axis=0) == pytest.approx([0, 0, 0, 1, 0], abs=0.01)
    assert run.truth[:, 4].mean() == pytest.approx(85, abs=0.2)
    assert (simulator.repair("out"), simulator.repair("out")) == (True, False)


@pytest.mark.parametrize("growth", [0.0, 0.02])
def test_lifetimes_have_the_hazard_of_the_ageing_law(growth):
    rng = np.random.default_rng(0)
    lives = np.array([Ageing(0.05, growth).lifetime(rng) for _ in range(40_000)])
    for age in (1, 4, 9):
        hazard = (lives == age).sum() / (lives >= age).sum()
        assert hazard == pytest.approx(1 - 0.95 * np.exp(-growth * (age - 1)), rel=0.08)


def test_aged_meter_stays_biased_until_it_is_repaired():
    simulator = Simulator(NETWORK, np.random.default_rng(0), ageing={"out": Ageing(0.01)})
    biased = simulator.run(2000).biased[:, 3]
    assert not biased[0]
    assert biased[biased.argmax() :].all()
    assert simulator.repair("out")
    assert not simulator.run(1).biased.any()
