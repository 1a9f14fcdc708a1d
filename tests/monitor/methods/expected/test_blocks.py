import numpy as np
import pytest

from monitor.methods.expected import blocks as kept


def filled(series):
    blocks = kept.empty_blocks(1, 3)
    for count, value in enumerate(series, 1):
        kept.add(blocks, 0, count, kept.closing(count, 3), (value, value, 1.0))
    return blocks, len(series)


@pytest.mark.parametrize("scale", range(4))
def test_each_block_is_the_median_of_four_of_the_scale_before(scale):
    series = np.random.default_rng(0).normal(size=1024)
    series[[5, 1000, 1001, 1010]] = np.nan
    blocks, count = filled(series)
    for _ in range(scale):
        series = np.nanmedian(series.reshape(-1, 4), axis=1)
    found = [kept.block(blocks, 0, scale, kept.RESIDUAL, count, age) for age in range(kept.KEPT)]
    np.testing.assert_allclose(found, series[::-1][: kept.KEPT])


def test_step_is_a_change_and_no_swing_and_a_swing_is_no_change():
    step, swing = filled(5.0 * (np.arange(64) >= 61)), filled(np.resize([2.0, -2.0], 64))
    for (blocks, count), change, size in ((step, 5, 0), (swing, 0, 4)):
        assert kept.change(blocks, 0, 0, kept.RESIDUAL, count) == change
        assert kept.swing(blocks, 0, 0, count) == size


def test_forgetting_empties_just_the_blocks_that_reach_past_a_sample():
    blocks, count = filled(np.ones(64))
    kept.forget(blocks, 0, count, 58, 2)
    assert np.isnan(blocks[0, :3, kept.RESIDUAL]).sum(axis=1).tolist() == [6, 2, 12]
