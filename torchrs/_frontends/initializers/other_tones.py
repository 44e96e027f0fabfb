"""A scene's initializer, for channels on other subcarriers than the scene's."""

import math

import torch
from torch import Tensor

from torchrs._base.batch import join
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.initializers.user_network import at_unit_peak
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._model.responses import Responses, delay_response
from torchrs._scene import Scene, extents


def follows_any_tones(initializer: Initializer) -> bool:
    """Whether an initializer works on any subcarriers, as the grid and the network for any room do.

    A scene's network, a radio map and a user's class expect the scene's columns.
    """
    if type(initializer) is LearnedInitializer:
        return initializer._network is None
    return type(initializer) is GridInitializer


def for_tones(initializer: Initializer, scene: Scene) -> Initializer:
    """An initializer for a `scene` with other subcarriers. A network is shared, and not copied.

    The grid and the network for any room, which is held in `_acquisition`, are set up anew. So is a radio map, which
    is a `_network` and converts the channels to its own tones. A learned initializer with neither attribute is outside
    the general network's scope, and becomes the grid that it already uses. Any other gets resampled channels.
    """
    if type(initializer) is GridInitializer:
        return GridInitializer(scene, starts=initializer._starts)
    if type(initializer) is LearnedInitializer:
        if initializer._acquisition is not None:
            return LearnedInitializer(scene, network=initializer._acquisition.network)
        if initializer._network is None:
            return GridInitializer(scene)
        if isinstance(initializer._network, RadioMap):
            return LearnedInitializer(scene, network=initializer._network)
    return _ResamplingInitializer(scene, initializer)


class _ResamplingInitializer(Initializer):
    """Resamples channels from the J tones of `scene` to the K columns that another `initializer` expects.

    It transforms them to D delays, which span one period around each channel's paths, and from those to the columns.
    The period is the path length after which the tones' delays repeat. The `delay_response` of a length τ is
    exp(−j k τ), for the subcarriers' wavenumbers k.
    """

    _to_delays: Tensor  # [J, D]
    _to_columns: Tensor  # [D, K]

    def __init__(self, scene: Scene, initializer: Initializer) -> None:
        super().__init__(scene)
        self.initializer = initializer
        self._profile = DelayProfile(self._model)
        self._column_responses = Responses(initializer.scene)
        period = extents.period(scene)
        count = math.ceil(period / extents.resolution(scene) - 0.5)  # D: the period in resolution cells, rounded
        delays = (torch.arange(count, dtype=torch.float64) - count // 2) * (period / count)
        self.keep(
            _to_delays=delay_response(-delays, self._model.responses.wavenumbers, torch.complex64).T,
            _to_columns=delay_response(delays, self._column_responses.wavenumbers, torch.complex64),
        )

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        """The other initializer's guesses, a few rows at a time, since its snapshots may be far larger."""
        parts = slices(len(y), math.prod(self.initializer.scene.shape), y.device)
        return join([self._guesses(y[rows].to(torch.complex64), pilots) for rows in parts])

    def _guesses(self, y: Tensor, pilots: Tensor) -> Start:
        """The other initializer's guesses for snapshots [B, N, M, J], which it gets with constant pilots.

        The anchor, a delay in the midst of the paths, is taken out before the two transforms and put back after them.
        """
        tones = self._model.responses.wavenumbers
        columns = self._column_responses.wavenumbers
        anchor = self._profile.anchor(y, pilots)
        remove_anchor = delay_response(-anchor, tones, y.dtype) * pilots.sgn().conj().to(y.dtype)
        restore_anchor = delay_response(anchor, columns, y.dtype)
        by_delay = (y * remove_anchor[:, None, None]) @ self._to_delays
        channel = by_delay @ self._to_columns * restore_anchor[:, None, None]
        constant_pilots = torch.full_like(restore_anchor[0], len(columns) ** -0.5, dtype=pilots.dtype)
        return self.initializer.search(at_unit_peak(channel), constant_pilots)
