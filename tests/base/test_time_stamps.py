"""Counters that wrap, and pauses that only look so."""

import numpy as np
import pytest

from torchrs._base.time_stamps import seconds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint64, np.uint32])
def test_a_pause_of_40_minutes_is_no_wrap(dtype):
    time = np.r_[np.arange(50), 120_000 + np.arange(50)] * 0.02
    np.testing.assert_allclose(seconds((time * 1e6).round().astype(dtype), "us"), time)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_numbers_are_a_counter_only_where_they_wrap(dtype):
    time = np.arange(3000.0)
    one_ue_after_another = np.r_[time, time]
    np.testing.assert_allclose(seconds((one_ue_after_another * 1e6).astype(dtype), "us"), one_ue_after_another)
    np.testing.assert_allclose(seconds(((time + 4000) * 1e6 % 2**32).astype(dtype), "us"), time + 4000)
    assert seconds(np.array([5], dtype), "us", near=2400.0) == 5e-6
    assert seconds(np.array([5], dtype), "us", near=4294.9) == (2**32 + 5) / 1e6


def test_a_counter_that_wraps_in_each_ues_rows():
    ticks = np.tile(50_000 + 20 * np.arange(1000), 2)
    np.testing.assert_allclose(seconds(ticks.astype(np.uint16), "ms"), ticks / 1e3)


def test_a_counters_rows_in_no_order_are_left_as_they_are():
    ticks = np.random.default_rng(0).permutation(np.arange(0, 65_000, 500))
    np.testing.assert_allclose(seconds(ticks.astype(np.uint16), "ms"), ticks / 1e3)
