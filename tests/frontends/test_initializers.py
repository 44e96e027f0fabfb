"""First guesses in unusual scenes, from users' networks, and from files that do not fit."""

import numpy as np
import pytest
import torch
from helpers import ceiling_scene, errors
from small_room import ROOM, SPOTS

import torchrs
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.initializers.scene_network import _encoder_width
from torchrs.train import InitializerModule

Y = SPOTS.y[:2]
CEILING = ceiling_scene()
WIDE = ROOM.replace(subcarriers={"count": 600, "spacing_hz": 120e3, "first_index": -300})


class Returning(torch.nn.Module):
    def __init__(self, output):
        super().__init__()
        self.output = output

    def forward(self, y):
        return self.output


def with_network(network, checkpoint=None):
    return torchrs.LearnedInitializer(ROOM, checkpoint, network=network)(Y)


REFUSALS = {
    "must be an instance of torch.nn.Module, not <class": lambda: with_network(Returning),
    r"Returning returned torch.float32 \[2, 2\]. .* positions \[2, 3\]": lambda: with_network(
        Returning(torch.ones(2, 2))
    ),
    "Returning returned torch.complex64": lambda: with_network(Returning(1j * torch.ones(2, 3))),
    "Returning returned tuple": lambda: with_network(Returning((1, 2, 3))),
    "one of torchrs's networks, and not a Linear": lambda: with_network(torch.nn.Linear(1, 3), shipped(None)),
    "trained for one scene": lambda: InitializerModule(None, start_from=shipped(torchrs.Scene.load("paper"))),
    "grid step must be .* not 0": lambda: torchrs.RMLInitializer(ROOM, step=0),
    "grid step must be .* not nan": lambda: torchrs.RMLInitializer(ROOM, step=np.nan),
    "y is empty": lambda: torchrs.paper.grid_search(ROOM, Y[:0]),
    "a snapshot with NaN, infinity or only zeros": lambda: torchrs.paper.grid_search(ROOM, torch.cat([Y, 0 * Y])),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_its_cause(words):
    with pytest.raises(torchrs.InputError, match=words):
        REFUSALS[words]()


def test_a_users_network_may_return_a_start():
    position = torch.tensor([[1.0, 2.0, 1.2], [3.0, 4.0, 1.2]]).expand(2, 2, 3)
    weight = torch.tensor([[0.75, 0.25]] * 2)
    start = with_network(Returning(torchrs.Start(position=position, weight=weight)))
    torch.testing.assert_close(start.position, position.double())
    torch.testing.assert_close(start.weight, weight.double())


def test_a_users_complex_weights_load_into_a_network_of_their_shape_only(tmp_path):
    stored = torch.nn.Linear(2, 3, dtype=torch.complex64)
    InitializerModule(ROOM, network=stored).export(tmp_path / "net")
    loaded = torch.nn.Linear(2, 3, dtype=torch.complex64)
    torchrs.LearnedInitializer(ROOM, tmp_path / "net", network=loaded)
    assert torch.equal(loaded.weight, stored.weight)
    with pytest.raises(torchrs.InputError, match="does not fit this Linear"):
        with_network(torch.nn.Linear(4, 3, dtype=torch.complex64), tmp_path / "net")


def test_a_checkpoint_whose_weights_are_not_its_architectures_is_damaged(tmp_path):
    module = InitializerModule(None)
    module._network.register_buffer("other", torch.zeros(1))
    module.export(tmp_path / "net")
    with pytest.raises(torchrs.InputError, match="damaged: its weights do not match its architecture"):
        torchrs.LearnedInitializer(ROOM, tmp_path / "net")


def test_a_state_with_a_weight_that_no_release_had_is_refused():
    initializer = torchrs.LearnedInitializer(ROOM)
    with pytest.raises(RuntimeError, match=r"Unexpected key.*network.other"):
        initializer.load_state_dict(initializer.state_dict() | {"network.other": torch.zeros(1)})


@pytest.mark.parametrize(("stripes", "width"), [(1, 128), (8, 64), (256, 8)])
def test_the_stripes_layers_narrow_as_the_stripes_grow_in_number(stripes, width):
    assert _encoder_width(stripes, 256, 128) == width


def test_the_grid_finds_a_ue_below_single_antennas():
    data = torchrs.simulate(CEILING, 8, 25, seed=0, scatterers=0)
    start = torchrs.GridInitializer(CEILING, starts=3)(data.y)
    assert start.position.shape == (8, 3, 3)
    assert (start.position[:, 0] - data.position).norm(dim=-1).max() < CEILING.wavelength / 8
    assert (start.weight[:, 0] > 0.9).all()


def test_single_antennas_refine_a_given_guess_and_trust_only_the_right_one():
    data = torchrs.simulate(CEILING, 4, 25, seed=0, scatterers=0)
    estimator = torchrs.Estimator(CEILING)
    near = data.position + torch.tensor([0.03, 0, 0])
    far = torch.tensor([[0.2, 0.2, 0.7]]).double().expand(4, 3)
    right = estimator(data.y, start=torchrs.Start(position=torch.stack([far, near], 1)))
    wrong = estimator(data.y, start=torchrs.Start(position=far[:, None]))
    assert errors(right, data).max() < 0.01
    assert right.confidence.min() > 0.9
    assert (wrong.position - far).norm(dim=-1).max() < CEILING.wavelength
    assert wrong.confidence.max() < 0.01


def test_single_antennas_behind_a_wall_are_left_out():
    outline = [[0, 0], [4.5, 0], [4.5, 1.5], [2.3, 1.5], [2.3, 3], [0, 3]]
    stripes = [{"position": s.position} for s in CEILING.stripes if s.position[0] < 2.2 or s.position[1] < 1.5]
    scene = ceiling_scene(stripes=stripes, room={"outline": outline, "height_m": 2.5, "permittivity": 1})
    data = torchrs.simulate(scene, None, 30, 0, position=[[4.0, 1.2, 0.7], [1.9, 2.7, 0.7]], scatterers=0)
    estimate = torchrs.Estimator(scene)(data.y)
    assert data.blocked.any(1).all()
    assert errors(estimate, data).max() < 0.01
    assert estimate.unexplained.max() < 0.03


def test_single_directive_antennas_are_weighed_by_their_pattern():
    stripes = [{"position": s.position, "azimuth_deg": 90 * n} for n, s in enumerate(CEILING.stripes)]
    scene = ceiling_scene(stripes=stripes, array={"antennas": 1, "element": "tr38901"})
    data = torchrs.simulate(scene, 4, 30, seed=0, scatterers=0)
    estimate = torchrs.Estimator(scene)(data.y)
    assert errors(estimate, data).max() < 0.01
    assert estimate.unexplained.max() < 0.01


def test_a_grid_that_is_given_follows_a_wide_band_to_its_tones():
    data = torchrs.simulate(WIDE, 3, 30, seed=0, scatterers=0)
    given = torchrs.Estimator(WIDE, torchrs.GridInitializer(WIDE), scatterers=0)(data.y)
    assert torch.equal(given.position, torchrs.Estimator(WIDE, "grid", scatterers=0)(data.y).position)
    assert errors(given, data).max() < WIDE.wavelength / 4


def test_outside_its_scope_the_network_leaves_a_wide_band_to_the_grid():
    scene = WIDE.replace(carrier_hz=0.7e9)
    data = torchrs.simulate(scene, 3, 30, seed=0, scatterers=0)
    with pytest.warns(UserWarning, match="The grid is used instead"):
        estimator = torchrs.Estimator(scene, torchrs.LearnedInitializer(scene), scatterers=0)
    assert errors(estimator(data.y), data).max() < scene.wavelength / 4


def test_the_network_looks_only_at_the_guesses_that_are_given():
    estimator = torchrs.Estimator(ROOM, "general", scatterers=0)
    guess = torchrs.Start(position=SPOTS.position[:4, None] + 0.05, clock_offset=SPOTS.clock_offset[:4, None])
    two_ues = SPOTS.y[:4] / SPOTS.y[:4].abs().mean() + SPOTS.y[4:8] / SPOTS.y[4:8].abs().mean()
    assert errors(estimator(SPOTS.y[:4], start=guess), SPOTS[:4]).max() < ROOM.wavelength / 4
    assert errors(estimator(two_ues, start=guess), SPOTS[:4]).max() < 0.5


def test_the_papers_grid_leaves_out_the_paths_that_a_room_hides():
    outline = [[0, 0], [6, 0], [6, 4.5], [3.5, 4.5], [3.5, 3], [3, 3], [3, 4.5], [0, 4.5]]
    scene = ROOM.replace(room={"outline": outline, "height_m": 3}, region={"x": [2, 2.6], "y": [3.4, 4], "z": [0, 3]})
    data = torchrs.simulate(scene, None, 30, 0, position=[[2.3, 3.7, 1.2]], scatterers=0)
    steps = torch.arange(13, dtype=torch.float64) * 0.05
    points = torch.cartesian_prod(2 + steps, 3.4 + steps, steps[:1] + 1.2)
    losses = torchrs.rml_loss(scene, data.y[0], points, torchrs.paper.coarse_clock_offset(scene, data.y[0], points))
    assert data.blocked.any()
    torch.testing.assert_close(torchrs.paper.grid_search(scene, data.y, 0.05).position[0], points[losses.argmin()])
