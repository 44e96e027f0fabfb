"""Adapting the general network to a site: its loss on measured snapshots at known positions.

A measured snapshot has no true clock, shared phase or blockage. The first two are taken from the stripes together, and
the likelihood allows for the third.
"""

import torch
from torch import Tensor

from torchrs._frontends.network.network import GeneralNetwork
from torchrs._model.responses import phasor, wrap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.likelihood import phase_likelihood, student_cost
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._scene import SPEED_OF_LIGHT, Scene

from ._links import Batch

_MISPLACED = 0.05  # m: the fit starts about this far from the truth, as it does after acquisition


class SiteLoss:
    """The estimator's own front end, with the `network` that is being trained in it."""

    def __init__(self, scene: Scene, network: GeneralNetwork) -> None:
        self.pipeline = SnapshotPipeline(scene.replace(reflections="free"), "general", 0)
        assert self.pipeline.network is not None
        self.front_end = self.pipeline.network
        self.front_end.acquisition.network = network

    def __call__(self, batch: Batch) -> Tensor:
        """The mean over the links of the batch's measured snapshots."""
        pipeline = self.pipeline.to(batch["site_y"].device)
        band, observation, rows = pipeline.receiver(batch["site_y"])
        band = band.rough
        position = batch["site_position"][rows]
        clock = batch["site_clock_offset"][rows] * SPEED_OF_LIGHT
        start = position + _MISPLACED * batch["site_miss"][rows]
        seen = self.front_end.refine(
            band, observation, self.front_end.acquisition.predicted(band, observation, start, clock)
        )[0]

        truth = pipeline.model.geometry.direct(position)[0]
        tails = seen.dof[..., None]
        clear = seen.line_of_sight
        variance = seen.variance + pipeline.unknowns.site_variance(position)
        weight = (clear / variance[..., 0]).detach() + 1e-12
        clock = (weight * (seen.value - truth)[..., 0].detach()).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        truth = torch.cat([truth[..., :1] + clock[..., None], truth[..., 1:]], -1)
        cost = student_cost((seen.value - truth).square() / variance, tails, 1) + variance.log() / 2
        loss = (cost * (seen.variance < UNKNOWN_VALUE)).sum(-1) / 2
        if pipeline.coherent:
            phases = seen.phase_given(truth)[..., 0] + pipeline.wavenumber * (truth[..., 0] - clock)
            spread = seen.phase_variance[..., 0] + pipeline.unknowns.phase_variance()
            # Each phase is judged against the other stripes' alone, or the surest one would prove itself right.
            terms = (clear / spread * phasor(phases)).detach()
            shared = (terms.sum(1, keepdim=True) - terms).angle()
            loss = loss - phase_likelihood(wrap(phases - shared), spread, seen.dof, clear)[0].log()
        return loss.mean().float()
