"""A trained network as an initializer."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrs._base.batch import join
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._base.slicing import slices
from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator
from torchrs._frontends.channel_estimation.recording import Recording
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.initializers.checkpoint import load_checkpoint, shipped
from torchrs._frontends.initializers.earlier_weights import accept_earlier_state
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.scene_network import Network, PositionMixture
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.initializers.user_network import at_unit_peak, evaluating, guesses_of
from torchrs._frontends.network.acquisition import Acquisition
from torchrs._frontends.network.network import GeneralNetwork
from torchrs._frontends.network.scope import outside_scope
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_default_device
from torchrs._scene import SPEED_OF_LIGHT, SceneLike


class LearnedInitializer(Initializer):
    """Guesses with a trained network. Where a guess fits poorly, an Estimator falls back to the grid.

    Our networks' guesses have standard deviations, and probabilities as weights. They do not depend on the scale of
    `y` or on the phase offset, and follow the clock offset. For a scene that the general network was not trained for,
    it warns and gives the grid's guesses.

    Args:
        scene: A Scene, a preset's name or a path.
        checkpoint: A safetensors file. By default a preset's own weights for a scene equal to it, and else the
            general network, which works in any room. With a radio map, an Estimator also fits the map's echoes.
        network: Your own module, from complex64 [B, N, M, K] with a peak of 1 to positions [B, 3] m or a Start. It
            gets the checkpoint's weights, or keeps its own where there is none. The pilots' phases are taken out first.

    Attributes:
        metadata: The checkpoint's text entries, among them `command`, `seed` and `scene`.
    """

    @on_default_device
    def __init__(
        self, scene: SceneLike, checkpoint: PathLike | None = None, *, network: nn.Module | None = None
    ) -> None:
        super().__init__(scene)
        self.metadata: dict[str, str] = {}
        self.register_load_state_dict_pre_hook(accept_earlier_state)
        if network is not None and not isinstance(network, nn.Module):
            raise InputError(f"network must be an instance of torch.nn.Module, not {network!r}.")
        if network is None or checkpoint is not None:
            network, self.metadata = load_checkpoint(checkpoint or shipped(self.scene), self._model, network)
        # The network for any room works through `_acquisition`. Any other is `_network`.
        self._network = None if isinstance(network, GeneralNetwork) else network
        self._grid = GridInitializer(self.scene)
        self._acquisition = None
        self._to_tones = None
        if isinstance(network, RadioMap) and network.tones not in (None, self.scene.subcarriers):
            self._to_tones = ChannelEstimator(self.scene, self._model.responses.has_antenna, subcarriers=network.tones)
        if isinstance(network, GeneralNetwork):
            scope = outside_scope(self.scene)
            if scope is not None:
                warnings.warn(f"The general network is trained for {scope}. The grid is used instead.", stacklevel=3)
            else:
                self._receiver = Receiver(self._model, torch.complex64)
                self._acquisition = Acquisition(self._receiver.unknowns, network)

    @property
    def _fallback(self) -> Initializer | None:
        """What takes over where a guess fits poorly. The network for any room starts from the grid anyway."""
        return None if self._network is None else self._grid

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        """Guess from finite complex snapshots [B, N, M, K] with a peak of 1 and unit-norm pilots [K].

        The network for any room refines the grid's guesses and weighs them anew. Outside its scope they stay as they
        are. Any other network guesses by itself.
        """
        if self._acquisition is not None:
            band = self._receiver.band(pilots)
            return self._acquisition.start(band, Observation.complete(y), self._grid.search(y, pilots))
        if self._network is None:
            return self._grid.search(y, pilots)
        if isinstance(self._network, RadioMap):
            return self._guess_of_map(self._network, y, pilots)
        if isinstance(self._network, Network):
            return self._guesses_of_scene_network(self._network, y, pilots)
        return self._guesses_of_user_network(self._network, y, pilots)

    def _guess_of_map(self, radio_map: RadioMap, y: Tensor, pilots: Tensor) -> Start:
        """One guess from a radio map, which reads the channel on the tones that it was learned on.

        The guess has the mean and the standard deviations of the map's prior on the position. Its weight is the
        probability that the UE is within that Gaussian, and not just anywhere.
        """
        if self._to_tones is None:
            channel = torch.where(pilots != 0, y / pilots, 0).to(torch.complex64)
        else:
            channel = Recording.of(self._to_tones, Slots.of(y, pilots, y.shape[-1])).channel
        prior = radio_map(channel)
        position, variance = radio_map.position(prior)
        return Start(
            position=position[:, None],
            weight=prior.gaussian_probability[:, None],
            position_std=variance.sqrt()[:, None],
        )

    def _guesses_of_scene_network(self, network: Network, y: Tensor, pilots: Tensor) -> Start:
        """The guesses of a network that was trained for this scene, a few rows at a time."""
        _, stripes, antennas, columns = y.shape
        parts = slices(len(y), stripes * max(antennas * columns, 2 * network.features.size), y.device)
        return join([as_start(self._model, network(y[rows], pilots)) for rows in parts])

    def _guesses_of_user_network(self, network: nn.Module, y: Tensor, pilots: Tensor) -> Start:
        """The guesses of a user's module, moved into the UE's region, and so to a known height."""
        without_pilot_phases = (y * pilots.sgn().conj()).to(torch.complex64)
        with evaluating(network):
            start = guesses_of(network, at_unit_peak(without_pilot_phases))
        return replace(start, position=start.position.clamp(*self._model.ue_region))


def as_start(model: SignalModel, mixture: PositionMixture) -> Start:
    """The components of a scene network's mixture as guesses within the UE's region, the likeliest first.

    A guess's clock offset is its mean pseudo-range less its mean range to the stripes.
    """
    log_probability, order = mixture.log_probability.sort(descending=True)
    position = mixture.position.take_along_dim(order[..., None], 1).clamp(*model.ue_region)
    std = mixture.std.take_along_dim(order[..., None], 1)
    clock = mixture.pseudo_range.gather(1, order) - model.geometry.ranges(position).mean(-1)
    position_std = std.new_zeros(position.shape)
    position_std[..., : model.dimensions] = std[..., :-1]
    return Start(
        position=position,
        clock_offset=clock / SPEED_OF_LIGHT,
        weight=log_probability.exp(),
        position_std=position_std,
        clock_std=std[..., -1] / SPEED_OF_LIGHT,
    )
