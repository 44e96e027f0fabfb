"""The cases on which a radio map's errors are measured: labels that its network and its echoes have not learned from.

Each held-out label is also tried with added noise, with new phases at the stripes, with a stripe missing, and with
its stripes in the wrong order. So the confidence also holds for weaker UEs, after a restart, when a stripe fails, and
for a snapshot that is like none from the site. Each of those is then also answered as if it lay in a hole: a part of
the floor without labels.

The network's guess is a position on the floor. A fingerprint is a label's map of magnitudes over angle and delay, and a
snapshot's resemblance is its correlation with the most similar one near the guess.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.fingerprints import Fingerprints, Resemblance, magnitudes
from torchrs._frontends.radio_map.network import FloorNetwork, NetworkGuess, live_stripes
from torchrs._frontends.radio_map.radio_map import guess_and_resemblance
from torchrs._model.responses import phasor
from torchrs._model.sampler import Draws
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._site.radio_map.labels import Labels, Layout, with_noise

# These are design choices that say how often each case is expected. With more weight on one, the confidence holds
# better there, and is too low for ordinary snapshots.
_ADDED_NOISE_DB = (-10.0, 15.0)  # dB over a snapshot's mean power
# The weights of a label and of its four copies, in the order of the module's docstring. Faults are rarer than weak UEs.
_COPY_WEIGHTS = (1.0, 1.0, 0.3, 0.3, 0.1)
_UNCOVERED_DENSITY = 0.25  # a ratio: how often a UE is on floor that no label covers, against an equal covered area
# A weight: twice the probability of 0.01 that an error radius leaves out. So the radius allows for a hole even on a
# fully covered floor.
_LEAST_HOLE_WEIGHT = 2 * OUTSIDE


@dataclass(kw_only=True)
class ValidationSet(Batch):
    """Held-out labels and their impaired copies."""

    channel: Tensor  # [B, N, M, K]
    position: Tensor  # [B, 3] m
    weight: Tensor  # [B]
    is_original: Tensor  # [B]: true for a label as it is

    @property
    def floor_position(self) -> Tensor:
        """The positions [B, 2] m on the floor plan."""
        return self.position[:, :2]

    @classmethod
    def of(cls, labels: Labels, seed: int) -> "ValidationSet":
        """The `labels` as they are, and then each kind of copy."""
        channel = labels.channel
        draws = Draws(channel.device, seed)
        count, stripes = channel.shape[:2]
        restarted = channel * phasor(draws.angles(count, stripes, 1, 1), channel.dtype)
        with_failed_stripe = _without_a_random_stripe(channel, draws)
        noisy = with_noise(channel, _ADDED_NOISE_DB, draws)
        misordered = channel.roll(1, 1)
        copies = [channel, noisy, restarted, with_failed_stripe, misordered]
        weight = labels.position.new_tensor(_COPY_WEIGHTS).repeat_interleave(count)
        return cls(
            channel=torch.cat(copies),
            position=labels.position.repeat(len(copies), 1),
            weight=weight,
            is_original=torch.arange(len(weight), device=channel.device) < count,
        )


def _without_a_random_stripe(channel: Tensor, draws: Draws) -> Tensor:
    """The channels [B, N, M, K] with zeros at one stripe each, unless that would leave none."""
    count, stripes = channel.shape[:2]
    has_failed = draws.uniform(0, stripes, count, 1).long() == torch.arange(stripes, device=channel.device)
    has_failed &= live_stripes(channel).sum(1, keepdim=True) > 1
    return channel * ~has_failed[..., None, None]


@dataclass(kw_only=True)
class NetworkAnswers(Batch):
    """Each validation snapshot twice: as the network answers it, and as it might if no label had been near it."""

    row: Tensor  # [B]: the snapshot's in the `ValidationSet`
    guess: NetworkGuess
    resemblance: Resemblance
    weight: Tensor  # [B]
    is_original: Tensor  # [B]: true for the network's true answer to a label as it is


def network_answers(
    network: FloorNetwork, fingerprints: Fingerprints, validation: ValidationSet, layout: Layout, seed: int
) -> NetworkAnswers:
    """Both answers to every snapshot. Those from a hole are weighted by the odds that a UE is on uncovered floor.

    A label covers the floor within `layout.block` metres of it, so no hole has a smaller radius.
    """
    device = validation.channel.device
    draws = Draws(device, seed)
    uncovered_odds = _UNCOVERED_DENSITY * (1 - layout.covered_share) / max(layout.covered_share, 1e-6)
    hole_weight = min(max(uncovered_odds, _LEAST_HOLE_WEIGHT), 1.0)
    all_rows = torch.arange(len(validation), device=device)
    answers = []
    for rows in slices(len(validation), validation.channel[0].numel(), device):
        chunk = take(validation, rows)
        guess, resemblance = guess_and_resemblance(network, fingerprints, chunk.channel)
        actual = NetworkAnswers(
            row=all_rows[rows], guess=guess, resemblance=resemblance, weight=chunk.weight, is_original=chunk.is_original
        )
        position, correlation = _best_label_beyond_hole(network, fingerprints, chunk, layout.block, draws)
        in_hole = NetworkAnswers(
            row=all_rows[rows],
            guess=replace(guess, position=position),
            resemblance=replace(resemblance, correlation=correlation),
            weight=chunk.weight * hole_weight,
            is_original=torch.zeros_like(chunk.is_original),
        )
        answers += [actual, in_hole]
    return join(answers)


def _best_label_beyond_hole(
    network: FloorNetwork, fingerprints: Fingerprints, validation: ValidationSet, least_radius: float, draws: Draws
) -> tuple[Tensor, Tensor]:
    """The position [B, 2] m and the correlation [B] of the most similar label beyond a hole of a random radius.

    That stands for the network's answer far from any label, which only a network trained for each hole could give. The
    radius lies between `least_radius` metres and half of the way across the labels, evenly in its logarithm. If no
    label lies beyond it, the position is any label's and the correlation is −1.
    """
    channel = validation.channel
    maps = network.maps(channel, network.anchors(channel))  # over angle and delay, as the network sees them
    correlation = fingerprints.correlations(magnitudes(maps, network.architecture.beams), live_stripes(channel))
    distance = torch.cdist(validation.floor_position, fingerprints.positions)
    largest_radius = (distance.amax(1, keepdim=True) / 2).clamp_min(least_radius)
    radius = least_radius * (largest_radius / least_radius) ** draws.uniform(0, 1, len(validation), 1)
    best_correlation, best_label = correlation.masked_fill(distance < radius, -1).max(1)
    return fingerprints.positions[best_label], best_correlation
