"""The network as a front end.

Acquisition finds each line of sight from a first guess. A least-squares fit then measures it at each stripe, and the
network's refinement corrects and weighs that fit. Each step works near `PredictedValues`: a position and a clock offset
as `parameters` [B, 4] m, with the pseudo-range and the cosines that they give at each stripe as `value`.

With `fixed`, no shape depends on the data, and the host never waits for an accelerator.

A `Request` may give a position and its standard deviations as `near` [B, 2, 3] m, which replace the search. It may also
give its own guesses as `start`, and a position and a clock offset to try before the guesses as `leading` [B, 4] m.
`led_by` puts such a guess in front, and takes the weight from those within the `separation` of it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.beams import beam_size
from torchrs._frontends.initializers.clock_search import clock_towards
from torchrs._frontends.initializers.delay import matched
from torchrs._frontends.initializers.grid import HallSearch
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.power_search import PowerSearch
from torchrs._frontends.initializers.start import Start, led_by
from torchrs._frontends.network.acquisition import THROUGH_WALL_LOG_ODDS
from torchrs._frontends.network.direct_path import DirectPath, fit_direct_path
from torchrs._frontends.network.network import Refinement
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.dense import DenseEstimate
from torchrs._frontends.receiver.misfit import FitResidual, MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import unit_rows, wrap
from torchrs._model.tables import Tables
from torchrs._positioning.estimate import Source
from torchrs._positioning.float_fit import float_fit
from torchrs._positioning.float_search import likeliest
from torchrs._positioning.locator import FrontEndOutput
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables
from torchrs._positioning.reweighting import ROUNDS
from torchrs._positioning.triangulation import PredictedValues

_MOST_LOG_ODDS = 8.0  # of a line of sight, or 1 in 3,000 against. A design choice: a stripe can be faulty too
# Factor on the guesses' log-likelihoods, which take the stripes' multipath for independent. A design choice: a larger
# one is too sure of the best guess.
_TEMPERING = 0.5
# Count of the search's guesses that are looked at. Measured in twelve sets of traced and 3GPP rooms: a fourth adds no
# fix.
_GUESSES = 3
# Beam widths: two guesses that end closer are one. A design choice: with less, a solution is its own rival, and with
# more, a true rival goes unnoticed.
_SAME_BASIN_BEAMS = 1 / 4
_FLOATS_PER_STRIPE = 6000  # count, roughly: the guesses' patches and layers, and the cycle search's branches


@dataclass(kw_only=True)
class NetworkOutput(FrontEndOutput):
    """The network's measurements, with what the joint fit needs to follow it."""

    start: Start | None  # the float solution, and then the first guesses
    leftover: FitResidual


class _Acquired(NamedTuple):
    """The result of acquisition."""

    start: Start | None  # the first guesses, unless the position was given
    predicted: PredictedValues  # at the best of them
    rival_odds: Tensor  # [B]: of the best guess elsewhere


class _StripeResponses(NamedTuple):
    """The line of sight, its L − 1 echoes and its W derivatives, as `fit_direct_path` takes them."""

    steering: Tensor  # [B, N, L + W, M]
    spectra: Tensor  # [B, N, L + W, Q]
    shares: Tensor  # [B, N, L]: the paths' expected shares of the energy
    is_visible: Tensor  # [B, N]: whether the room's outline allows a line of sight


class NetworkFrontEnd(Tables):
    """first guesses → acquisition → each stripe's fit → dense multipath → the fit again → refinement → measurements

    Without `corrects` the network only weighs the stripes.
    """

    def __init__(self, initializer: LearnedInitializer, misfit: MisfitTest, corrects: bool) -> None:
        super().__init__()
        assert initializer._acquisition is not None
        assert isinstance(initializer._grid._search, PowerSearch | HallSearch)
        self.acquisition = initializer._acquisition
        self.search = initializer._grid._search
        self.misfit = misfit
        self.corrects = corrects
        self.separation = _SAME_BASIN_BEAMS * beam_size(misfit.model)  # m
        self.fixed = True  # whether a chunk of any size issues the same operations

    @property
    def floats(self) -> int:
        """The number of floats that a snapshot needs. Without fixed shapes the search slices its work."""
        search_floats = self.search.floats if self.fixed else 0
        return search_floats + _FLOATS_PER_STRIPE * self.misfit.model.shape[0]

    def forward(self, band: Band, observation: Observation, request: Request) -> NetworkOutput:
        """Each stripe's measurements of its line of sight, and the float solution that they give.

        Its probability is 1 / (1 + the best rival's odds + the odds of pure noise), or 1 if `near` is given.
        """
        band = band.for_network
        with torch.no_grad():
            start, predicted, rival_odds = self._acquire(band, observation, request)
        # An estimated height is at first too rough to lay the echoes out by, so it takes a second pass.
        passes = 2 if band.model.dimensions == 3 else 1
        for _ in range(passes):
            observables, leftover = self.refine(band, observation, predicted)
            fit, predicted = float_fit(self.acquisition.triangulate, observables, predicted, ROUNDS, request.near)
        parts = 1 if self.fixed else None  # the misfit test's slices of the batch. With None, the memory decides.
        with torch.no_grad():
            diagnostics = self.misfit(band, observation, leftover, parts).given_by(Source.NETWORK)
        if request.near is None:
            rival_odds = rival_odds + self.misfit.detector.odds_of_noise(leftover.snr)
        if start is not None:
            start = led_by(fit.parameters.detach(), start, self.separation)
        return NetworkOutput(
            observables=observables,
            fit=replace(fit, probability=1 / (1 + rival_odds)),
            diagnostics=diagnostics,
            start=start,
            leftover=leftover,
        )

    def _acquire(self, band: Band, observation: Observation, request: Request) -> _Acquired:
        """The prediction after the network has corrected each first guess, and then the best one once more.

        A guess's log-likelihood is the network's plus the log of its weight, tempered. A given position is taken as it
        is.
        """
        if request.near is not None:
            return self._at_given_position(band, observation, request.near[:, 0])
        y, pilots = band.for_search(observation)
        if request.start is None:
            start = self.search(y.to(torch.complex64), pilots, self.fixed)
            candidates = start._map(lambda values: values[:, :_GUESSES])
        else:
            start = request.start
            candidates = start
        if request.leading is not None:
            candidates = led_by(request.leading, candidates, separation=0.0)

        channel = matched(y, pilots).to(torch.complex64)
        predicted = self.acquisition.predict_guesses(band, observation, candidates)
        solutions, log_likelihood = self.acquisition.look(channel, predicted)
        if candidates.weight is not None:
            log_likelihood = log_likelihood + candidates.weight.clamp_min(1e-6).log()
        best, rival_odds = likeliest(solutions, _TEMPERING * log_likelihood, self.separation)
        second_look, _ = self.acquisition.look(channel, best)
        return _Acquired(start, second_look.predicted, rival_odds)

    def _at_given_position(self, band: Band, observation: Observation, position: Tensor) -> _Acquired:
        """The prediction at positions [B, 3] m, with the clock offset that each snapshot shows there."""
        position = position.clamp(band.unknowns.ue_box[0], band.unknowns.ue_box[1])
        # Stripes that share no clock find their delays themselves, so any number serves as the clock.
        clock = position[:, 0] if self.acquisition.has_stripe_delays else clock_towards(band, observation, position)
        return _Acquired(None, self.acquisition.predicted(band, observation, position, clock), torch.zeros_like(clock))

    def refine(
        self, band: Band, observation: Observation, predicted: PredictedValues
    ) -> tuple[Observables, FitResidual]:
        """Each stripe's measurements near the prediction, and what the first fit leaves.

        The line of sight is fitted twice. The first fit's residual gives the noise and the dense multipath. The second
        is whitened by those, if the network was trained so, and the network corrects and weighs it. A line of sight's
        SNR counts only the energy that the echoes could not stand in for. That is its fitted `energy` times
        1 − `overlap`, over the noise times the share that whitening lets through. It is summed over the live stripes.
        """
        network = self.acquisition.network
        layout = self.acquisition.layout
        frame = band.frame(observation, predicted.value[..., 0])
        steering, spectra, shares, is_visible = self._responses(band, frame, predicted)
        data = frame.data
        taps = band.spectra(layout.patch_delays, frame)  # the spectra at the delays that the network sees

        # Until the noise is known, all of a stripe's energy counts as noise.
        first_noise = (frame.inside_energy + frame.stripe_outside_energy) / frame.samples.clamp_min(1)
        residual = fit_direct_path(data, steering, spectra, shares, first_noise).residual.to(band.dtype)
        estimated_dense = band.dense_multipath(frame, residual, paths=shares.shape[-1])
        if band.estimates_dense(observation) and network.architecture.fits == "whitened":
            dense = estimated_dense
            data = dense.whiten(data)
            spectra = dense.whiten(spectra)
            taps = dense.whiten(taps.expand(*data.shape[:2], -1, -1))
        else:
            dense = replace(estimated_dense, passed_share=torch.ones_like(estimated_dense.passed_share))
        path = fit_direct_path(data, steering, spectra, shares, dense.noise)

        direct = steering[:, :, 0]
        taps = unit_rows(taps).to(torch.complex64)
        links = layout.links(predicted)  # what the scene says of each ray, such as its length and expected power
        refinement = network.refine(path, direct.to(torch.complex64), taps, dense, frame.inside_energy.float(), links)
        if not self.corrects:
            refinement.bias = torch.zeros_like(refinement.bias)
        is_live = frame.inside_energy > 0
        snr = (path.energy * (1 - path.overlap) / (dense.noise * dense.passed_share) * is_live).sum(-1)
        leftover = FitResidual(frame=frame, residual=residual, direct_steering=direct, dense=estimated_dense, snr=snr)
        return self._observables(predicted, path, refinement, dense, is_live, is_visible), leftover

    def _responses(self, band: Band, frame: Frame, predicted: PredictedValues) -> _StripeResponses:
        """The responses at the predicted position. The derivatives are by a resolution cell."""
        model = band.model
        position = predicted.parameters[:, :3]
        rays = model.geometry.rays(position)
        is_visible = model.geometry.visible(position)
        cosines = rays.cosines + predicted.offsets[:, :, None, 1:]  # with the stripes' fitted errors of direction
        steering = model.responses.steering(cosines, rays.curvature, band.dtype) * frame.weight[:, :, None]
        spectra = band.spectra(rays.length - rays.length[..., :1], frame)
        direct_steering = steering[:, :, :1]
        direct_spectrum = spectra[:, :, :1]
        by_delay = band.direct_spectrum_derivative(frame).expand_as(direct_spectrum) * band.resolution
        # `antenna_phase` [N, A, M] is each antenna's phase against the array's centre, in rad for a cell of cosine.
        by_cosines = direct_steering * 1j * self.acquisition.layout.antenna_phase
        return _StripeResponses(
            steering=torch.cat([steering, direct_steering, by_cosines], 2),
            spectra=torch.cat([spectra, by_delay, direct_spectrum.expand(-1, -1, cosines.shape[-1], -1)], 2),
            shares=model.expected_shares(position, rays, is_visible),
            is_visible=is_visible[..., 0],
        )

    def _observables(
        self,
        predicted: PredictedValues,
        path: DirectPath,
        refinement: Refinement,
        dense: DenseEstimate,
        is_live: Tensor,
        is_visible: Tensor,
    ) -> Observables:
        """The fit with the network's corrections, brought from resolution cells to metres, cosines and radians.

        value = predicted + step,    step = the fit's step + clutter share · the network's bias
        phase = ∠ gain + the network's phase bias + (∂ phase / ∂ value) · step

        The clutter share is 1 − the fit's variance at the noise level / the network's. ∂ phase / ∂ value is the fit's
        drift, less the phase from the array's reference point to its centre. The `phase_jacobian` that is returned
        also has the network's own term, for clutter, converted from rad a cell to rad a metre or a unit of cosine.

        The network answers once for each of an array's A axes. Its `bias` and `scale` [B, N, A, 3] are of the delay and
        that axis's cosine, in cells, and then of the phase. Each axis gives its own cosine, and the longest gives all
        else. `layout.cells` [N, W] is a cell's size. `path.variance` [B, N, W + 1] is the fit's at a noise level of 1:
        of the W values in cells, and then of the phase.

        A value's variance is (`scale` · its cell)², and the phase's is `scale`². Both are huge where nothing is
        measured. The fit's variance at the noise level holds any dense multipath that was whitened. So the
        `thermal_variance` is the phase's times `passed_share`, the thermal noise's share of that disturbance.
        """
        layout = self.acquisition.layout
        phase_bias = layout.along_longest_axis(refinement.bias)[..., 2]
        phase_scale = layout.along_longest_axis(refinement.scale)[..., 2]
        both = torch.stack([refinement.dof, refinement.log_odds], -1)
        dof, log_odds = layout.along_longest_axis(both).double().unbind(-1)

        # A network that is surer than the noise allows must be repeating the prediction, which came from the same
        # snapshot. So its correction counts only by the clutter share, which is then 0.
        noise_variance = path.variance * dense.noise[..., None]
        variance = layout.variances(refinement.scale, is_live)
        clutter_share = (1 - noise_variance[..., :-1] * layout.cells.square() / variance).clamp_min(0)
        step = torch.addcmul(path.step * layout.cells, clutter_share, layout.from_cells(refinement.bias[..., :2]))

        by_value = path.drift / layout.cells - pad(layout.centre_phase, (1, 0))
        phase = wrap(path.gain.angle() + phase_bias + (by_value * step).sum(-1))
        by_clutter = layout.from_cells(refinement.phase_jacobian * layout.is_longest_axis) / layout.cells.square()
        log_odds = (log_odds + THROUGH_WALL_LOG_ODDS * ~is_visible).clamp_max(_MOST_LOG_ODDS)
        return Observables(
            value=predicted.value + step,
            variance=variance,
            phase=phase[..., None],
            phase_jacobian=(by_value + by_clutter)[:, :, None],
            phase_variance=torch.where(is_live, phase_scale.double().square(), UNKNOWN_PHASE)[..., None],
            thermal_variance=(noise_variance[..., -1:] * dense.passed_share[..., None]).clamp_max(UNKNOWN_PHASE),
            dof=dof,
            line_of_sight=log_odds.sigmoid() * is_live,
        )
