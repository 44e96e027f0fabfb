"""A trained network as an initializer."""

import warnings

import torch
from torch import Tensor

from torchrs._base.batch import join
from torchrs._base.paths import PathLike
from torchrs._base.slicing import slices
from torchrs._frontends.general.acquisition import Acquisition
from torchrs._frontends.general.network import GeneralNetwork
from torchrs._frontends.general.scope import outside_scope
from torchrs._frontends.initializers.checkpoint import load_checkpoint, shipped
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.network import Hypotheses, Network
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model.tables import on_default_device
from torchrs._scene import SPEED_OF_LIGHT, SceneLike


class LearnedInitializer(Initializer):
    """Guesses with a trained network. Its Start has spreads, and probabilities as weights.

    The guesses do not depend on the scale of `y` or on the phase offset, and follow the clock offset. For a scene
    that the general network was not trained for, it warns and gives the grid's guesses.

    Args:
        scene: A Scene, a preset's name or a path.
        checkpoint: A safetensors file. By default a preset's own weights for a scene equal to it, and else the
            general network, which works in any room.

    Attributes:
        metadata: The checkpoint's text entries, among them `command`, `seed` and `scene`.
    """

    @on_default_device
    def __init__(self, scene: SceneLike, checkpoint: PathLike | None = None) -> None:
        super().__init__(scene)
        network, self.metadata = load_checkpoint(checkpoint or shipped(self.scene), self._model)
        self._network = network if isinstance(network, Network) else None
        self._grid, self._acquisition = GridInitializer(self.scene), None
        if isinstance(network, GeneralNetwork):
            if reason := outside_scope(self.scene):
                warnings.warn(f"The general network is trained for {reason}. The grid is used instead.", stacklevel=3)
            else:
                self._receiver = Receiver(self._model, torch.complex64)
                self._acquisition = Acquisition(self._receiver.unknowns, network)

    @property
    def _fallback(self) -> Initializer | None:
        """What takes over where a guess fits poorly. The general network starts from the grid anyway."""
        return None if self._network is None else self._grid

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        if self._acquisition is not None:
            return self._acquisition.start(
                self._receiver.band(pilots), Observation.whole(y), self._grid.search(y, pilots)
            )
        if self._network is None:
            return self._grid.search(y, pilots)
        cells = y.shape[1] * max(y.shape[2] * y.shape[3], 2 * self._network.features.size)
        return join([self._guess(self._network(y[rows], pilots)) for rows in slices(len(y), cells, y.device)])

    def _guess(self, found: Hypotheses) -> Start:
        model = self._model
        log_probability, order = found.log_probability.sort(descending=True)
        position = found.position.take_along_dim(order[..., None], 1).clamp(*model.ue_region)
        spread = found.spread.take_along_dim(order[..., None], 1)
        clock = found.pseudo_range.gather(1, order) - model.geometry.ranges(position).mean(-1)
        position_std = spread.new_zeros(position.shape)
        position_std[..., : model.dimensions] = spread[..., :-1]
        return Start(
            position=position,
            clock_offset=clock / SPEED_OF_LIGHT,
            weight=log_probability.exp(),
            position_std=position_std,
            clock_std=spread[..., -1] / SPEED_OF_LIGHT,
        )
