"""A live stream: untidy stamps, blocks of steps, and threads."""

import threading

import pytest
import torch
from live_walk import WALK, stepped, tracker


@pytest.mark.parametrize("fault", ["ahead", "set back", "late"])
def test_a_stamp_out_of_line_is_estimated_alone_and_the_track_goes_on(fault):
    order = [*range(10), 12, 11, 10, *range(13, 30)] if fault == "late" else list(range(30))
    walk = WALK[torch.tensor(order)]
    walk.time[10] += 3600 * (fault == "ahead")
    walk.time[10:] -= 100 * (fault == "set back")
    with pytest.warns(UserWarning, match="estimated alone"):
        missed = (stepped(tracker(), walk) - walk.position).norm(dim=-1)
    assert missed[10:].max() < 0.01
    if fault != "set back":  # that starts a new track
        assert (missed - (stepped(tracker(), WALK) - WALK.position).norm(dim=-1))[14:].abs().max() < 1e-3


def test_a_block_gives_what_single_steps_give():
    live = tracker()
    blocks = torch.cat([live.step(WALK.y[i : i + 10], WALK.time[i : i + 10], [0] * 10).position for i in (0, 10, 20)])
    assert (blocks - stepped(tracker(), WALK)).norm(dim=-1).max() < 1e-3


def test_two_threads_give_what_they_would_in_turn():
    live = tracker()
    found = {}

    def follow(name):
        found[name] = torch.cat([live.step(WALK.y[i], WALK.time[i], [name]).position for i in range(8)])

    threads = [threading.Thread(target=follow, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(torch.equal(found[name], stepped(tracker(), WALK[:8])) for name in "ab")
