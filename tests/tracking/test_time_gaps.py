"""The shortest and the longest times between two snapshots of a UE."""

import torch
from live_walk import SCENE

import torchrs
from torchrs._tracking.table import TrackEntry, TrackTable


def test_a_repeated_stamp_joins_its_track_a_little_later():
    table = TrackTable(longest_gap=0.4, entries={0: [TrackEntry(row=0, time=5.0)]})
    joining = table.joining(0, 5.0)
    assert not joining.is_stray
    assert 0 < joining.gap < 1e-3


def test_a_year_backwards_predicts_what_a_day_backwards_does():
    motion = torchrs.Tracker(SCENE, init="grid")._bank().motion
    day, year = motion.advance(motion.anywhere(2), -86_400 * torch.tensor([1.0, 365.0]).double()).covariance
    torch.testing.assert_close(year, day)
