"""A walk at its adjusted positions, whose snapshots are fitted there to bring out their echoes.

A link is one stripe in one snapshot. The walk has B snapshots, and its site S surfaces.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._files.calibration import Calibration, correction_and_weights
from torchrs._frontends.initializers.clock_search import with_stripe_delays
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._frontends.reflections.echoes import Echoes
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, layout
from torchrs._site.least_squares import Array
from torchrs._site.mapping.aperture import Aperture
from torchrs._site.mapping.planes import WallMountings
from torchrs._site.survey.adjustment import SurveyFit
from torchrs._site.survey.reflections import Reflections
from torchrs._site.survey.state import CABLE, CLOCK
from torchrs._site.survey.surveyor import Surveyor

_APERTURE_SPACING = 0.5  # wavelengths of travel between an aperture's snapshots, as between an array's antennas
_MOST_APERTURE_ROWS = 384  # Chosen: the searches' time grows with them, and so does their gain.
# Neighbouring snapshots that stay together where a longer walk is thinned. Chosen: the coarse searches sum such
# stretches in phase, so shorter ones lose gain, and longer ones cover less of the room.
_APERTURE_BLOCK = 16
_CHUNK = 512  # snapshots that are fitted at a time. It only bounds the memory.


class MeasuredEchoes(NamedTuple):
    """The echoes of a site's surfaces along a walk."""

    reflections: Reflections  # [B, N, S]: each echo's complex gain over its prediction, and the predicted SNR
    phase_bias: Array  # [B, N] rad: the correction that they imply, to be added to each line of sight's phase


class _Received(NamedTuple):
    """Some of the walk's snapshots, as the front ends fit them."""

    band: Band
    observation: Observation
    x: Tensor  # [B, X]: the joint fit's parameters, with the adjusted positions and clocks
    line_of_sight: Tensor  # [B, N]: its probability


@dataclass(frozen=True)
class LocatedWalk:
    """The surveyor's site with a fit's corrections, and the walk in it."""

    surveyor: Surveyor
    fit: SurveyFit
    scene: Scene
    calibration: Calibration
    position: Tensor  # [B, 3] m
    clock: Tensor  # [B] m
    line_of_sight: Tensor  # [B, N]: its probability

    @classmethod
    def of(cls, surveyor: Surveyor, fit: SurveyFit) -> "LocatedWalk":
        """The walk as a fit has it. The stripes' mean delay is added to the clocks, as the calibration lacks it."""
        state = fit.state
        scene, calibration = surveyor.corrected(state)
        clock = torch.tensor(state.walk[:, CLOCK] + state.stripes[:, CABLE].mean())
        line_of_sight = torch.from_numpy(fit.adjustment.sightings.line_of_sight)
        return cls(surveyor, fit, scene, calibration, torch.tensor(state.position), clock, line_of_sight)

    def wall_mountings(self) -> WallMountings:
        """Which way each stripe faces, for the prior that a wall lies close behind the stripes that hang on it."""
        return WallMountings.of(SignalModel(self.scene).geometry, self.position, self.line_of_sight)

    def aperture(self, scene: Scene) -> Aperture:
        """The walk as a synthetic aperture, with the paths that a `scene` knows taken out."""
        rows = _aperture_rows(self.position, scene.wavelength)
        return Aperture(*self._received(self._receiver(scene), rows))

    def echoes(self) -> MeasuredEchoes:
        """Each surface's reflection on every link, against its prediction.

        Its SNR is multiplied by the link's weight, which falls from 1 for a clear link to 0 for a blocked one. The
        `excess` is its path's length less the line of sight's, in metres.
        """
        receiver = self._receiver(self.scene)
        count = len(self.position)
        ratios = []
        snrs = []
        biases = []
        for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
            band, observation, x, line_of_sight = self._received(receiver, rows)
            echoes = Echoes.at(band, observation, x, line_of_sight)
            ratio, snr = echoes.gain_ratios()  # [B, N, L], for each of a stripe's L paths
            # At the adjusted position, `terms` has the probability that a stripe's echoes are as predicted, and by how
            # much its line of sight's phase changes if they are.
            terms = echoes.terms(x[:, None, : band.unknowns.axes])
            # [N, L, S]: which surface each of a stripe's paths comes from. Number 0 is none.
            surface_numbers = band.model.geometry.wall_numbers
            is_of_surface = torch.nn.functional.one_hot(surface_numbers, len(self.fit.state.planes) + 1)[..., 1:]
            ratios.append(torch.einsum("bnl,nls->bns", ratio, is_of_surface.to(ratio.dtype)))
            snrs.append(torch.einsum("bnl,nls->bns", snr, is_of_surface.to(snr.dtype)))
            biases.append((terms.probability * terms.bias)[..., 0])  # the last axis holds that one position
        adjustment = self.fit.adjustment
        reflections = Reflections(
            ratio=torch.cat(ratios).numpy(),
            snr=torch.cat(snrs).numpy() * adjustment.sightings.link_weight[..., None],
            excess=adjustment.image_rays(self.fit.state).excess,
        )
        return MeasuredEchoes(reflections, torch.cat(biases).numpy())

    def _receiver(self, scene: Scene) -> Receiver:
        """A calibrated receiver on the CPU, for a model that predicts the scene's reflections.

        The antennas' weights make the noise equally strong within each stripe, and not across the stripes.
        """
        reflections = "predicted" if layout.surfaces(scene) else "free"
        model = SignalModel(scene.replace(tolerance=None, reflections=reflections))
        return Receiver(model, torch.complex64, *correction_and_weights(self.calibration, scene, across_stripes=False))

    def _received(self, receiver: Receiver, rows: NDArray[np.int64]) -> _Received:
        """The snapshots of some of the adjusted `rows`."""
        band, observation, _ = receiver(*self.surveyor.walk.snapshots(self.surveyor.rows[rows]))
        x = band.unknowns.vector(self.position[rows], self.clock[rows])
        if self.scene.sync == "none":  # each stripe's own clock is set by the peak of its delay profile
            x = with_stripe_delays(band, observation, x)
        return _Received(band, observation, x, self.line_of_sight[rows])


def _aperture_rows(position: Tensor, wavelength: float) -> NDArray[np.int64]:
    """The rows of a walk [B, 3] m that form its aperture: the first in each `_APERTURE_SPACING` of travel.

    Where those are too many, blocks of them are kept, which are spread evenly along the walk.
    """
    travel = position.diff(dim=0, prepend=position[:1]).norm(dim=-1).cumsum(0).numpy()
    rows = np.unique(travel // (_APERTURE_SPACING * wavelength), return_index=True)[1]
    if len(rows) > _MOST_APERTURE_ROWS:
        starts = np.linspace(0, len(rows) - _APERTURE_BLOCK, _MOST_APERTURE_ROWS // _APERTURE_BLOCK).astype(int)
        rows = rows[(starts[:, None] + np.arange(_APERTURE_BLOCK)).ravel()]
    return rows
