"""Many UEs in one slot, and a single UE on a wide band."""

import copy
import math

import numpy as np
import pytest
import torch
from helpers import (
    angle_between,
    assert_same_estimates,
    bare_room,
    errors,
    fix_rate,
    sample,
    sure_and_wrong,
)
from nr_slots import full_pilots, on_nr_band, sounding, widened
from scoring import inside

import torchrs
from torchrs import Status

ROOM = on_nr_band(bare_room("five_stripes").replace(array={"antennas": 4, "spacing_wavelengths": 0.5}))
HALL = ROOM.replace(
    stripes=[{"position": [x, y, 5], "azimuth_deg": 180 * (y > 1)} for x in (5, 30, 55) for y in (0.02, 39.98)],
    room={"outline": [[0, 0], [60, 0], [60, 40], [0, 40]], "height_m": 8},
)
SHIFT = 1 / (12 * 4 * 30e3)  # s between two cyclic shifts on comb 4
TWELVE = full_pilots(ROOM, 4, 12)


@pytest.fixture(scope="module")
def estimator():
    return torchrs.Estimator(ROOM, scatterers=0)


@pytest.fixture(scope="module")
def slots():
    return sounding(ROOM, TWELVE, 2, 5, seed=1)


def assert_offsets_hold(estimate, data):
    clock = (estimate.clock_offset - data.clock_offset) / estimate.clock_offset_std
    phase = angle_between(estimate.phase_offset, data.phase_offset) / estimate.phase_offset_std
    for normalised in (clock.abs(), phase):
        assert 0.2 < normalised.median() < 1.1  # 0.67 for a Gaussian
        assert normalised.max() < 6


@pytest.mark.parametrize(("comb", "ues", "snr_db"), [(4, 12, 15), (4, 48, -5), (2, 16, -15)])
def test_each_ue_of_a_slot_is_located_as_it_is_alone_on_all_its_columns(estimator, comb, ues, snr_db):
    data = sounding(ROOM, full_pilots(ROOM, comb, ues, 7), 48 // ues, snr_db, seed=comb + ues, alone=True)
    together = estimator(data.y, pilots=data.pilots)
    alone = torchrs.Estimator(ROOM, scatterers=0, precision="double")(data.alone, pilots=data.pilots_by_row)
    fixed = errors(together, data) < ROOM.wavelength / 4
    assert fix_rate(ROOM, together, data) >= fix_rate(ROOM, alone, data) - 0.021
    assert errors(together, data).median() < 1.5 * errors(alone, data).median()
    assert abs(together.confidence.mean() - fixed.double().mean()) < 0.05
    assert inside(together, data.position)[fixed].double().mean() > 0.93
    assert (together.clock_offset_std / alone.clock_offset_std).median() == pytest.approx(1, abs=0.12)
    assert_offsets_hold(together[fixed], _rows(data, fixed))


def _rows(data, rows):
    return torchrs.Snapshots(y=data.y, clock_offset=data.clock_offset[rows], phase_offset=data.phase_offset[rows])


def test_in_a_hall_the_lines_of_sight_of_neighbouring_shifts_stay_apart():
    data = sounding(HALL, TWELVE, 2, 10, seed=2)
    estimate = torchrs.Estimator(HALL, scatterers=0)(data.y, pilots=data.pilots)
    assert fix_rate(HALL, estimate, data) > 0.9
    assert sure_and_wrong(HALL, estimate, data) == 0


def test_in_a_hall_the_repeats_of_a_comb_mislead_no_stripe():
    hall = HALL.replace(subcarriers={"count": 400, "spacing_hz": 240e3})
    combs = (torch.arange(400) % 4 == torch.arange(4)[:, None]).to(torch.complex64)
    data = sounding(hall, combs, 8, 15, seed=3)
    assert fix_rate(hall, torchrs.Estimator(hall, scatterers=0)(data.y, pilots=data.pilots), data) > 0.9


@pytest.mark.parametrize("snr_db", [-5, 25])
def test_a_silent_ue_gets_a_status_and_an_unscheduled_one_status_3(estimator, snr_db):
    quiet = torch.tensor([0, -300, 0] * 4)
    data = sounding(ROOM, TWELVE, 2, snr_db, seed=3, louder_db=quiet)
    pilots = data.pilots.repeat(2, 1, 1)
    pilots[1, 4] = 0
    estimate = estimator(data.y, pilots=pilots)
    is_silent = (quiet < 0).repeat(2)
    assert estimate.status[is_silent].tolist() == [1, 1, 1, 1, 1, 3, 1, 1]
    assert estimate.confidence[is_silent].nan_to_num(0).max() < 0.2  # as for any snapshot of pure noise
    assert (errors(estimate, data)[~is_silent] < ROOM.wavelength / 4).double().mean() > 0.9
    assert (estimate.confidence[~is_silent] > 0.9).double().mean() > 0.85


@pytest.mark.parametrize("snr_db", [-5, 15])
def test_no_row_is_sure_of_a_ue_that_is_late_enough_to_enter_its_window(estimator, snr_db):
    late = torch.zeros(4, 12, dtype=torch.float64)
    late[:, 1::3] = SHIFT * torch.linspace(0.55, 1.4, 16).view(4, 4)
    data = sounding(ROOM, TWELVE, 4, snr_db, seed=4, late=late)
    estimate = estimator(data.y, pilots=data.pilots)
    assert sure_and_wrong(ROOM, estimate, data) == 0
    assert estimate.confidence[late.flatten() > 0].max() < 0.9


def test_a_late_ue_in_the_window_of_a_silent_one_is_not_taken_for_it(estimator):
    late = torch.zeros(1, 12, dtype=torch.float64)
    louder_db = torch.zeros(12)
    louder_db[4] = -300
    data = sounding(ROOM, TWELVE, 1, 5, seed=5, late=late, louder_db=louder_db)
    late[0, 5] += 0.6 * SHIFT - data.clock_offset[5]
    data = sounding(ROOM, TWELVE, 1, 5, seed=5, late=late, louder_db=louder_db)
    estimate = estimator(data.y, pilots=data.pilots)
    assert (estimate.position[4] - data.position[5]).norm() < 0.01  # a higher shift is an earlier delay
    assert estimate.confidence[4] <= 0.5


def test_with_one_row_of_pilots_another_ue_on_the_comb_leaves_none_sure(estimator):
    data = sounding(ROOM, TWELVE[[0, 1]], 8, 0, seed=6, louder_db=torch.tensor([-3, 3]))
    y = data.y.repeat_interleave(2, 0)
    estimate = estimator(y, pilots=data.pilots_by_row)
    assert estimate.confidence.max() <= 0.5
    assert fix_rate(ROOM, estimate, data) == 1  # the UE that is on time is taken
    assert [found["kind"] for found in torchrs.check(ROOM, y, pilots=data.pilots_by_row)] == ["second_ue"]


def test_a_stripe_on_a_long_cable_is_no_second_ue(estimator):
    data = torchrs.simulate(ROOM, 6, 30, seed=1, scatterers=0, clock_offset=2e-6)
    data.y[:, 1] *= torch.exp(2j * math.pi * 30e3 * 1.5e-6 * torch.tensor(ROOM.subcarrier_indices))
    estimate = estimator(data.y)
    assert (estimate.confidence > 0.6).any()
    assert sure_and_wrong(ROOM, estimate, data) == 0


UNPARTABLE = {
    "more than a phase slope": [torchrs.srs_pilots(ROOM, 4), torchrs.srs_pilots(ROOM, 4, 0, 3, sequence_id=1)],
    "not all of their columns": [torchrs.srs_pilots(ROOM, 4), torchrs.srs_pilots(ROOM, 2)],
    "gaps among those": [TWELVE[shift] * (torch.arange(3264) // 48 % 2) for shift in (0, 6)],
    "0 ns apart": [TWELVE[3], 2j * TWELVE[3]],
    "33 ns apart. This room needs": [torch.ones(3264), torch.exp(2j * math.pi * 1e-3 * torch.arange(3264))],
}


@pytest.mark.parametrize("reason", UNPARTABLE)
def test_pilots_that_cannot_be_parted_are_refused_with_the_reason(estimator, slots, reason):
    pilots = torch.stack([row.to(torch.complex64) for row in UNPARTABLE[reason]])
    with pytest.raises(torchrs.InputError, match=f"UEs 0 and 1 cannot be parted.*{reason}"):
        estimator(slots.y, pilots=pilots[None])


def test_what_takes_one_ue_refuses_a_slot(estimator, slots):
    with pytest.raises(torchrs.InputError, match="one UE in each snapshot"):
        torchrs.GridInitializer(ROOM)(slots.y, slots.pilots)
    with pytest.raises(torchrs.InputError, match=r"\[1, U, 3264\]"):
        estimator(slots.y, pilots=slots.pilots[0])
    small = bare_room("five_stripes")
    with pytest.raises(torchrs.InputError, match="covariance goes with single snapshots"):
        torchrs.Estimator(small)(torch.ones(1, 2, *small.shape) + 0j, torch.eye(32).expand(5, -1, -1))


def test_any_pilots_that_differ_by_a_slope_are_parted():
    """Wi-Fi's columns without the one at the carrier, random signs, and delays that are no whole taps."""
    indices = [index for index in range(-122, 123) if index]
    scene = ROOM.replace(subcarriers={"indices": indices, "spacing_hz": 312.5e3})
    signs = torch.randint(2, (len(indices),), generator=torch.Generator().manual_seed(0)) * 2 - 1
    slopes = torch.exp(-2j * math.pi * 312.5e3 * torch.tensor([0, 0.93e-6, 2.11e-6])[:, None] * torch.tensor(indices))
    pilots = signs * slopes * torch.tensor([1, 0.5j, -2])[:, None]
    data = sounding(scene, pilots, 8, 10, seed=7)
    estimate = torchrs.Estimator(scene, scatterers=0)(data.y, pilots=data.pilots)
    assert fix_rate(scene, estimate, data) == 1
    assert_offsets_hold(estimate, data)


def test_ues_on_the_combs_of_a_narrow_band_are_as_if_each_had_a_row(paper):
    combs = (torch.arange(20) % 2 == torch.arange(2)[:, None]).to(torch.complex64)
    y = torchrs.simulate(paper, sdnr_db=25, seed=0, pilots=combs.repeat(3, 1)).y.view(3, 2, *paper.shape).sum(1)
    estimator = torchrs.Estimator(paper, scatterers=0)
    by_row = estimator(y.repeat_interleave(2, 0), pilots=combs.repeat(3, 1))
    assert_same_estimates(estimator(y, pilots=combs[None]), by_row, 1e-5)


def test_repeated_symbols_add_up_for_each_ue_whatever_its_frequency_offset(estimator):
    data = sounding(ROOM, TWELVE, 3, -8, seed=8, symbols=4, offset_hz=2000)
    repeated = estimator(data.y, pilots=data.pilots)
    first = estimator(data.y[:, 0], pilots=data.pilots)
    assert fix_rate(ROOM, repeated, data) == 1
    assert (repeated.clock_offset_std / first.clock_offset_std).median() == pytest.approx(0.5, abs=0.08)
    assert inside(repeated, data.position).double().mean() > 0.9
    assert angle_between(repeated.phase_offset, data.phase_offset).median() < 0.15  # the first symbol's


def test_repeated_symbols_work_on_a_narrow_band(paper):
    data = torchrs.simulate(paper, 4, 25, seed=0)
    turned = data.y[:, None] * torch.exp(1j * torch.arange(3.0)).view(3, 1, 1, 1)
    estimator = torchrs.Estimator(paper, scatterers=0)
    assert_same_estimates(estimator(turned), estimator(data.y), 1e-5)


def test_a_slot_depends_on_no_other_and_on_no_scale_or_phase(estimator, slots):
    both = estimator(slots.y, pilots=slots.pilots)
    y = slots.y.clone()
    y[0, 0, 0, 0] = torch.inf
    y[1] *= 1e-25j
    other = estimator(y, pilots=slots.pilots)
    assert other.status[:12].tolist() == [Status.INVALID_INPUT] * 12
    torch.testing.assert_close(other.position[12:], both.position[12:], atol=1e-6, rtol=0)
    torch.testing.assert_close(other.confidence[12:], both.confidence[12:], atol=1e-4, rtol=0)


def test_no_tensor_of_a_slot_is_made_on_the_default_device_or_in_the_default_dtype(slots):
    estimator = torchrs.Estimator(ROOM, scatterers=0)
    with torch.device("meta"):
        assert fix_rate(ROOM, estimator(slots.y, pilots=slots.pilots), slots) > 0.9
    torch.set_default_dtype(torch.float64)
    try:
        assert fix_rate(ROOM, torchrs.Estimator(ROOM, scatterers=0)(slots.y, pilots=slots.pilots), slots) > 0.9
    finally:
        torch.set_default_dtype(torch.float32)


def test_missing_antennas_and_small_chunks_leave_a_slot_whole(slots):
    y = slots.y.clone()
    y[:, 3] = 0
    y[0, 1, 2] = torch.nan
    estimator = copy.deepcopy(torchrs.Estimator(ROOM, scatterers=0, memory_bytes=2**21))
    estimate = estimator(y, pilots=slots.pilots)
    assert fix_rate(ROOM, estimate, slots) > 0.9
    assert estimate.line_of_sight[:, 3].max() == 0
    assert len(estimator(y[:0], pilots=slots.pilots)) == 0


@pytest.mark.parametrize("first_index", [-1632, 0])
def test_one_ue_on_all_tones_keeps_any_clock_offset_and_its_phase(first_index):
    scene = ROOM.replace(subcarriers={"count": 3264, "spacing_hz": 30e3, "first_index": first_index})
    data = torchrs.simulate(scene, 16, 30, seed=9, clock_offset=torch.linspace(-16e-6, 16e-6, 16))
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) == 1
    assert_offsets_hold(estimate, data)
    assert (estimate.scatterers[:, 0] - data.scatterers[:, 0]).norm(dim=-1).nanmedian() < 0.3


def test_stripes_that_share_no_clock_each_keep_their_own_delay_and_phase():
    scene = ROOM.replace(sync="none")
    clocks = torch.from_numpy(np.random.default_rng(0).uniform(-9e-6, 9e-6, (6, 5)))
    data = torchrs.simulate(scene, 6, 45, seed=1, scatterers=0, clock_offset=clocks)
    few = torchrs.Estimator(scene, scatterers=0, precision="single")
    every = torchrs.Estimator(scene, scatterers=0, precision="double")
    estimate = few(data.y)
    expected = every(data.y)
    assert (estimate.position - expected.position).norm(dim=-1).median() < 0.003
    torch.testing.assert_close(estimate.clock_offset, data.clock_offset, atol=1e-9, rtol=0)
    torch.testing.assert_close(few.measure(data.y).delay, every.measure(data.y).delay, atol=3e-10, rtol=0)


def test_ues_that_hop_over_the_band_are_measured_located_and_tracked_at_the_carrier(estimator):
    hops = [torchrs.srs_pilots(ROOM, 2, blocks=136, first_block=first) for first in (0, 136)]
    walk = torchrs.simulate_walks(ROOM, 1, 12, 35, seed=2, scatterers=0)
    pilots = torch.stack(hops * 6)
    y = walk.y * pilots[:, None, None]
    estimate = estimator(y, pilots=pilots)
    assert fix_rate(ROOM, estimate, walk) == 1
    assert_offsets_hold(estimate, walk)
    for other in (
        torchrs.locate(ROOM, estimator.measure(y, pilots=pilots)),
        torchrs.Tracker(ROOM, scatterers=0)(y, walk.time, pilots=pilots),
    ):
        assert errors(other, walk).max() < 0.003
        assert angle_between(other.phase_offset, estimate.phase_offset).median() < 0.1


def test_a_declared_dense_multipath_keeps_its_strength_on_few_tones(paper):
    scene = paper.replace(subcarriers={"count": 400, "spacing_hz": 100e3}, dense_multipath={"dnr_db": 5, "decay_m": 5})
    data = torchrs.simulate(scene, 24, 25, seed=3, scatterers=0)
    few = torchrs.Estimator(scene, scatterers=0, precision="single")(data.y)
    every = torchrs.Estimator(scene, scatterers=0, precision="double")(data.y)
    assert (few.clock_offset_std / every.clock_offset_std).median() == pytest.approx(1, abs=0.1)
    assert errors(few, data).median() < 1.2 * errors(every, data).median()


class Recorder(torchrs.GridInitializer):
    def search(self, y, pilots):
        self.shapes = {*getattr(self, "shapes", ()), tuple(y.shape[1:])}
        return super().search(y, pilots)


def test_an_initializer_of_ones_own_sees_each_ue_on_the_scenes_columns(slots):
    own = Recorder(ROOM)
    estimate = torchrs.Estimator(ROOM, own, 0)(slots.y[:1], pilots=slots.pilots)
    assert own.shapes == {ROOM.shape}
    assert (estimate.position - slots.position[:12]).norm(dim=-1).max() < 0.003


def test_a_start_and_a_gradient_pass_through_a_slot(slots):
    y = slots.y[:1].clone().requires_grad_()
    estimator = torchrs.Estimator(ROOM, "grid", 0, differentiable=True)
    start = torchrs.Start(position=slots.position[:12, None], clock_offset=slots.clock_offset[:12, None])
    position = estimator(y, pilots=slots.pilots, start=start).position
    (gradient,) = torch.autograd.grad(position[3, 0], y)
    step = gradient / gradient.abs().square().sum() * 2e-4  # it should move that coordinate by 0.2 mm
    moved = estimator(y.detach() + step, pilots=slots.pilots, start=start).position
    assert float(moved[3, 0] - position[3, 0].detach()) == pytest.approx(2e-4, rel=0.2)


def test_a_tracker_follows_each_ue_of_its_slots():
    walks = torchrs.simulate_walks(ROOM, 3, 8, seed=4)
    order = np.lexsort((walks.ue, walks.time))
    position = walks.position[order]
    time = walks.time[order][::3]
    data = sounding(ROOM, TWELVE[:3], 8, -5, seed=10, position=position.view(8, 3, 3))
    tracker = torchrs.Tracker(ROOM, scatterers=0)
    track = tracker(data.y, time, ["a", "b", "c"], pilots=data.pilots)
    assert track.ue.tolist() == ["a", "b", "c"] * 8
    assert torch.equal(track.time, time.repeat_interleave(3))
    assert errors(track, data).max() < 0.004
    for slot in range(3):
        step = tracker.step(data.y[slot], time[slot], pilots=data.pilots)
    assert step.ue.tolist() == [0, 1, 2]
    assert (step.position - position[6:9]).norm(dim=-1).max() < 0.004
    with pytest.raises(torchrs.InputError, match=r"\[3\] or \[8, 3\]"):
        tracker(data.y, time, [0, 1], pilots=data.pilots)


def test_among_furniture_a_slot_fixes_what_the_traced_snapshots_do():
    lab, traced = sample("raytraced_lab")
    scene = lab.replace(subcarriers={"count": 3072, "spacing_hz": 30e3, "first_index": -1584})
    count = len(traced) // 12 * 12
    channel = widened(lab, traced[:count], scene)
    pilots = full_pilots(scene, 4, 12)
    y = (channel.view(-1, 12, *scene.shape) * pilots[:, None, None]).sum(1)
    y += torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))
    estimate = torchrs.Estimator(scene, scatterers=0)(y, pilots=pilots[None])
    expected = torchrs.Estimator(lab, scatterers=0)(traced.y[:count])
    assert fix_rate(scene, estimate, traced[:count]) >= fix_rate(lab, expected, traced[:count]) - 0.05
    assert sure_and_wrong(scene, estimate, traced[:count]) == 0
