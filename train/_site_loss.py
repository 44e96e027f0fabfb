"""Adapting the general network to a site: its loss on measured snapshots at known positions.

A measured snapshot has no true clock, shared phase or blockage. The first two are taken from the stripes together, and
the likelihood allows for the third. A link is one stripe of one snapshot, and its W values are its pseudo-range in
metres and its direction cosines. For a value's error e, its variance v and Student's law t,

    a link's loss = Σ over its values of (−log t(e / √v) + log √v) / 2 − log(its phase's likelihood)

The factor 1/2 weighs each value against the phase. The phase counts only where the stripes share one.
"""

import torch
from torch import Tensor

from torchrs._frontends.network.network import GeneralNetwork
from torchrs._model.responses import phasor, wrap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.likelihood import phase_likelihood, student_cost
from torchrs._positioning.observables import Observables
from torchrs._scene import SPEED_OF_LIGHT, Scene

from ._batch import TrainingBatch

# The fit starts about this far from the truth on each axis, as it does after acquisition. A design choice: from the
# truth itself the network would learn to trust its start.
_START_ERROR_STD_M = 0.05


class SiteLoss:
    """The estimator's own front end, with the `network` that is being trained in it."""

    def __init__(self, scene: Scene, network: GeneralNetwork) -> None:
        self.pipeline = SnapshotPipeline(scene.replace(reflections="free"), init="general", scatterers=0)
        assert self.pipeline.network is not None
        self.front_end = self.pipeline.network
        self.front_end.acquisition.network = network

    def __call__(self, batch: TrainingBatch) -> Tensor:
        """The mean negative log-likelihood of the delays, cosines and phases of the batch's measured links."""
        pipeline = self.pipeline.to(batch["site_y"].device)
        observables, position = self._observed(batch)
        geometric = pipeline.model.geometry.direct(position)[0]  # [B, N, W]: the range in metres, then the cosines
        variance = observables.variance + pipeline.unknowns.site_variance(position)  # adds the scene's `tolerance`
        clock = _mean_clock(observables, geometric, variance)
        truth = torch.cat([geometric[..., :1] + clock[..., None], geometric[..., 1:]], -1)

        squared_error = (observables.value - truth).square() / variance
        cost = student_cost(squared_error, observables.dof[..., None], dimensions=1) + variance.log() / 2
        is_measured = observables.has_value
        loss = (cost * is_measured).sum(-1) / 2
        if pipeline.coherent:
            loss = loss - self._phase_log_likelihood(observables, truth, clock)
        return loss.mean().float()

    def _observed(self, batch: TrainingBatch) -> tuple[Observables, Tensor]:
        """What the front end measures of the valid snapshots from near the truth, and their positions [B, 3] m.

        `site_clock_offset` [B] s was estimated from each snapshot at its known position, and serves only as a start.
        `site_start_error` [B, 3] is standard normal.
        """
        band, observation, rows = self.pipeline.receiver(batch["site_y"])
        band = band.for_network  # its frames keep the dimensions that the network reads
        position = batch["site_position"][rows]
        clock = batch["site_clock_offset"][rows] * SPEED_OF_LIGHT
        start = position + _START_ERROR_STD_M * batch["site_start_error"][rows]
        prediction = self.front_end.acquisition.predicted(band, observation, start, clock)
        observables, _ = self.front_end.refine(band, observation, prediction)
        return observables, position

    def _phase_log_likelihood(self, observables: Observables, truth: Tensor, clock: Tensor) -> Tensor:
        """The log-likelihood [B, N] of each link's phase, once its true path and the shared phase are taken out.

        `truth` [B, N, W] holds the true values, whose pseudo-range has the `clock` [B, 1] m in it. The shared phase is
        the weighted circular mean of the other stripes alone. With a stripe's own phase in it, the surest stripe would
        prove itself right. For the residual e, its variance v and the probability c of a line of sight,

            likelihood = c (2π t(e / √v) / √v + P(the error wraps)) + 1 − c
        """
        # A fitted phase follows the errors of its values, and this takes that part out. There is only one carrier.
        phases_at_truth = observables.phase_given(truth)[..., 0]
        phases = phases_at_truth + self.pipeline.wavenumber * (truth[..., 0] - clock)
        variance = observables.phase_variance[..., 0] + self.pipeline.unknowns.phase_variance()  # adds the `tolerance`
        phasors = (observables.line_of_sight / variance * phasor(phases)).detach()
        shared_phase = (phasors.sum(1, keepdim=True) - phasors).angle()
        residual = wrap(phases - shared_phase)
        likelihood, _ = phase_likelihood(residual, variance, observables.dof, observables.line_of_sight)
        return likelihood.log()


def _mean_clock(observables: Observables, geometric: Tensor, variance: Tensor) -> Tensor:
    """The clock offset [B, 1] m: the mean of pseudo-range less range, weighted by P(line of sight) / variance."""
    weight = (observables.line_of_sight / variance[..., 0]).detach() + 1e-12
    offsets = (observables.value - geometric)[..., 0].detach()
    return (weight * offsets).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
