"""The front ends' limits that only an unusual scene or snapshot reaches, each by a direct call."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import bare_room

from torchrs import Scene
from torchrs._frontends.channel_estimation import channel_estimator
from torchrs._frontends.channel_estimation.delay_span import DelaySpan
from torchrs._frontends.channel_estimation.tones import few_tones, on_tones, whole_band
from torchrs._frontends.channel_estimation.windows import WindowSearch
from torchrs._frontends.initializers import power_search
from torchrs._frontends.initializers.field import Field, Samples
from torchrs._frontends.initializers.first_paths import FirstPaths, _cosine_lattice
from torchrs._frontends.initializers.scene_network import Architecture, Network
from torchrs._frontends.joint_fit.near_search import _polar_grid
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.network.scope import outside_scope
from torchrs._frontends.radio_map.echo_search import EchoSearch
from torchrs._frontends.radio_map.error_model import ladder_features
from torchrs._frontends.radio_map.fingerprints import Resemblance
from torchrs._frontends.radio_map.images import EchoModel, MirrorImages
from torchrs._frontends.radio_map.network import NetworkGuess, architecture_for, beam_count
from torchrs._frontends.receiver.fragments import common_band
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns

ROOM = bare_room("five_stripes")


def with_line_of(antennas, spacing=0.5):
    return ROOM.replace(array={"antennas": antennas, "spacing_wavelengths": spacing})


def with_bandwidth(hertz, count=256):
    return ROOM.replace(carrier_hz=200e9, subcarriers={"count": count, "spacing_hz": hertz / count})


def test_stripes_that_each_lack_another_part_of_the_band_keep_all_of_it():
    has_samples = ~torch.eye(4, dtype=torch.bool).repeat_interleave(8, 1)[None]
    assert common_band(has_samples).all()


def test_ever_new_patterns_of_columns_do_not_grow_the_cache(monkeypatch):
    monkeypatch.setattr(channel_estimator, "_CACHED_PLANS", 3)
    estimator = channel_estimator.ChannelEstimator(ROOM, torch.ones(5, 8, dtype=torch.bool))
    for lost in range(1, 8):
        columns = np.delete(np.arange(32), lost)
        assert estimator._plan(SimpleNamespace(columns=columns, power=np.ones_like(columns), is_shared=False))
    assert len(estimator._plans) <= 3


def test_strong_multipath_on_a_few_tones_is_still_a_valid_scene():
    dense = {"dnr_db": 55, "decay_m": 10, "onset_m": 1}
    wide = ROOM.replace(subcarriers={"count": 3264, "spacing_hz": 30e3}, dense_multipath=dense)
    narrow = on_tones(wide, few_tones(wide, whole_band(wide)))
    assert Scene.from_dict(narrow.to_dict()).dense_multipath.dnr_db == 60


def test_a_zone_in_a_large_room_holds_a_ue_that_is_early_by_a_third_of_the_spacing():
    profile = SimpleNamespace(snr=torch.zeros(1, 120), is_significant=torch.zeros(1, 120, dtype=torch.bool))
    span = DelaySpan(lead=18, tail=40, direct=16)
    search = WindowSearch(profile, torch.tensor([0]), torch.tensor([60.0]), 30, span)
    assert search.is_in_zone[0, 50]


def test_the_field_is_finite_at_an_antenna():
    field = Field(Unknowns(SignalModel(ROOM)))
    assert field.predict(field.antennas[:1]).field_power.isfinite().all()


def test_a_wide_tolerance_on_the_phases_leaves_the_field_its_peak():
    field = Field(Unknowns(SignalModel(ROOM.replace(tolerance={"stripe_phase_rad": 3}))))
    position = torch.tensor([[3.0, 2.0, 1.2]], dtype=torch.float64)
    distance = field.distances(position)
    samples = Samples(value=field.direct(position)[0], weight=torch.ones_like(distance), delay=distance)
    _, unexplained = field.log_likelihood(samples, field.predict(position))
    assert unexplained < 0.3


def test_a_single_antenna_among_arrays_has_a_finite_variance_of_its_cosine():
    stripes = ROOM.to_dict()["stripes"]
    stripes[0]["array"] = {"antennas": 1}
    assert FirstPaths(SignalModel(ROOM.replace(stripes=stripes)), 1).variance.isfinite().all()


def test_a_huge_panel_gets_a_bounded_number_of_beams():
    assert len(_cosine_lattice(torch.tensor([16.0, 16.0]))) <= 4096


def test_a_grid_keeps_some_points_however_many_lookups_each_needs(monkeypatch):
    monkeypatch.setattr(power_search, "_MOST_LOOKUPS", 500)
    assert len(power_search.PowerSearch(SignalModel(ROOM), 1)._grid.points) > 32


def test_a_long_array_in_a_wide_band_gets_a_bounded_number_of_features():
    scene = with_line_of(48).replace(subcarriers={"count": 128, "spacing_hz": 3.125e6})
    architecture = Architecture.for_scene(scene, 16, 1, 1)
    assert architecture.beams * architecture.delays <= 2048


def test_a_diverged_network_gives_finite_deviations():
    network = Network(SignalModel(ROOM), Architecture.for_scene(ROOM, 16, 1, 1))
    torch.nn.init.constant_(network.head.bias, 1e4)
    y = torch.ones(1, *ROOM.shape, dtype=torch.complex64)
    assert network(y, torch.full((32,), 32**-0.5, dtype=torch.complex128)).std.isfinite().all()


def test_the_polar_grid_stops_growing_with_the_array():
    assert len(_polar_grid(SignalModel(with_line_of(32)))) == len(_polar_grid(SignalModel(with_line_of(64))))


def test_the_scatterer_search_has_a_bounded_number_of_delays():
    assert len(ScattererSearch(SignalModel(with_bandwidth(4e9))).bins) <= 514


def test_sparse_arrays_are_outside_the_networks_scope():
    assert outside_scope(with_line_of(8, 0.8)) is None
    assert "wavelengths apart" in outside_scope(with_line_of(8, 0.9))


def test_a_tiny_search_radius_still_gives_a_point_for_each_peak():
    assert len(EchoSearch(EchoModel(SignalModel(ROOM)), 0.001).axis) ** 2 >= 24


@pytest.mark.parametrize(("correlation", "contrast"), [(1.0, 0.5), (0.5, 0.0)])
def test_a_label_itself_and_a_flat_map_have_finite_features(correlation, contrast):
    guess = NetworkGuess(position=torch.zeros(1, 2), std=torch.ones(1, dtype=torch.float64))
    resemblance = Resemblance(correlation=torch.tensor([correlation]), contrast=torch.tensor([contrast]))
    assert ladder_features(guess, resemblance, 1.0).isfinite().all()


def test_a_steep_gradient_changes_an_images_gain_by_a_bounded_factor():
    images = SimpleNamespace(log_gain_gradient=torch.tensor([[[[100.0, 0.0]]]]))
    amplitude = MirrorImages.amplitude_at(images, torch.tensor([[[1.0, 0.0], [-1.0, 0.0]]]))
    assert (20 * amplitude.log10()).flatten().tolist() == pytest.approx([13, -26], abs=0.1)


def test_a_radio_map_gives_a_long_array_a_bounded_number_of_beams():
    assert beam_count(with_line_of(64)) == 96


@pytest.mark.parametrize(("hertz", "count", "delays"), [(1.5e9, 256, 65), (50e9, 4096, 1024)])
def test_a_radio_map_gives_a_wide_band_a_bounded_number_of_delays(hertz, count, delays):
    assert architecture_for(with_bandwidth(hertz, count), 16, 1).delays == delays
