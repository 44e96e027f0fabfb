"""A scene's initializer, for channels on other subcarriers than the scene's."""

import math

import torch
from torch import Tensor

from torchrs._base.batch import join
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.own import at_unit_peak
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._model.responses import Responses, delay_response
from torchrs._scene import Scene, extents


def follows_any_tones(initializer: Initializer) -> bool:
    """The grid and the general network do. Other networks, and a user's own class, expect the scene's columns."""
    return type(initializer) is GridInitializer or (
        type(initializer) is LearnedInitializer and initializer._network is None
    )


def for_tones(initializer: Initializer, scene: Scene) -> Initializer:
    """The same for a `scene` that differs in its subcarriers. A network is shared, and not copied."""
    if type(initializer) is GridInitializer:
        return GridInitializer(scene, initializer._starts)
    if type(initializer) is LearnedInitializer:
        if initializer._acquisition is not None:
            return LearnedInitializer(scene, network=initializer._acquisition.network)
        if initializer._network is None:
            return GridInitializer(scene)
        if isinstance(initializer._network, RadioMap):
            return LearnedInitializer(scene, network=initializer._network)
    return _OnOwnColumns(scene, initializer)


class _OnOwnColumns(Initializer):
    """Shows an initializer the channels on its own columns, by way of the delays around each one's paths."""

    _to_delays: Tensor  # [J, D]
    _to_columns: Tensor  # [D, K]

    def __init__(self, scene: Scene, initializer: Initializer) -> None:
        super().__init__(scene)
        self.initializer = initializer
        self._profile = DelayProfile(self._model)
        self._own = Responses(initializer.scene)
        count = math.ceil(extents.period(scene) / extents.resolution(scene) - 0.5)
        delays = (torch.arange(count, dtype=torch.float64) - count // 2) * (extents.period(scene) / count)
        self.keep(
            _to_delays=delay_response(-delays, self._model.responses.wavenumbers, torch.complex64).T,
            _to_columns=delay_response(delays, self._own.wavenumbers, torch.complex64),
        )

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        parts = slices(len(y), math.prod(self.initializer.scene.shape), y.device)
        return join([self._guesses(y[rows].to(torch.complex64), pilots) for rows in parts])

    def _guesses(self, y: Tensor, pilots: Tensor) -> Start:
        anchor = self._profile.anchor(y, pilots)
        back = delay_response(-anchor, self._model.responses.wavenumbers, y.dtype) * pilots.sgn().conj().to(y.dtype)
        forth = delay_response(anchor, self._own.wavenumbers, y.dtype)
        channel = (y * back[:, None, None]) @ self._to_delays @ self._to_columns * forth[:, None, None]
        constant = torch.full_like(forth[0], len(self._own.wavenumbers) ** -0.5, dtype=pilots.dtype)
        return self.initializer.search(at_unit_peak(channel), constant)
