"""From a trained network to a whole radio map.

A trial map is built first, without the held-out labels, which then measure its errors. The final map learns from all
labels and keeps those errors, so that it claims no more than it has shown.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.radio_map.fingerprints import Fingerprints, magnitudes
from torchrs._frontends.radio_map.network import PlaceNetwork
from torchrs._frontends.radio_map.patches import PatchTable
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate
from torchrs._site.held_out import GAP
from torchrs._site.radio_map import judging
from torchrs._site.radio_map.apertures import patch_centres
from torchrs._site.radio_map.echo_learning import GROWTH, JOINING, EchoLearner, why_no_echoes
from torchrs._site.radio_map.labels import Labels, Layout, one_in_each_square

PASSES = len(GROWTH) + len(JOINING)  # over the site, at most
_FINGERPRINT_BYTES = 6 * 2**20
_ECHO_SPACING = 1.2  # wavelengths: of labels that are nearer than this, the echoes take one


@dataclass
class Assembled:
    radio_map: RadioMap
    truth: Tensor  # [T, 3] m: the held-out labels that were tested
    by_network: Tensor  # [T, 2] m: the trial network's answers for them
    estimate: Estimate  # and the whole trial map's
    without_echoes: str | None  # why the map has none


def assemble(
    trial_network: PlaceNetwork,
    network: PlaceNetwork,
    labels: Labels,
    layout: Layout,
    seed: int,
    tick: Callable[[], None],
) -> Assembled:
    """The `trial_network` has not seen the held-out labels. `tick` hears of each of the `PASSES`."""
    held_out = layout.held_out.to(labels.channel.device)
    tested = take(labels, layout.tested.to(held_out.device))
    with_noise = judging.with_noisy_copies(tested, seed)
    fingerprints = _fingerprints(trial_network, take(labels, rows_where(~held_out)))
    errors = judging.judge_network(trial_network, fingerprints, with_noise, layout, seed)
    errors = judging.judge_lines_of_sight(
        _pipeline(RadioMap(trial_network, fingerprints, None, errors)), errors, with_noise
    )
    trial = RadioMap(trial_network, fingerprints, None, errors)

    learner, without_echoes = _echo_learner(trial, labels, held_out, seed)
    table: PatchTable | None = None
    if learner is not None:
        table = learner.run(GROWTH, tick)
        errors, fix_rate = judging.judge_echoes(RadioMap(trial_network, fingerprints, table, errors), with_noise)
        if fix_rate < judging.FEWEST_FIXES:
            table, without_echoes = None, _inexact(fix_rate, network.model.scene.wavelength)
        else:
            trial = RadioMap(trial_network, fingerprints, table, errors)
            learner.use_all_labels()
            table = learner.run(JOINING, tick)
    return Assembled(
        radio_map=RadioMap(network, _fingerprints(network, labels), table, trial.errors),
        truth=tested.position.cpu(),
        by_network=trial(tested.channel).place.cpu(),
        estimate=_pipeline(trial).estimate(tested.channel).to("cpu"),
        without_echoes=without_echoes,
    )


def _fingerprints(network: PlaceNetwork, labels: Labels) -> Fingerprints:
    """Of labels that are no near copies, and of as many as fit in the checkpoint."""
    architecture, model = network.architecture, network.model
    most = _FINGERPRINT_BYTES // (model.shape[0] * architecture.beams * architecture.delays)
    side = GAP * model.scene.wavelength
    while len(rows := one_in_each_square(labels.place, side)) > max(most, 1):
        side *= 1.2
    channels = (labels.channel[part] for part in rows.split(256))
    maps = torch.cat([network.maps(channel, network.anchors(channel)) for channel in channels])
    return Fingerprints.of(labels.place[rows], magnitudes(maps, architecture.beams))


def _pipeline(radio_map: RadioMap) -> SnapshotPipeline:
    scene = radio_map.model.scene
    device = radio_map.model.device
    with torch.device("cpu"):
        return SnapshotPipeline(scene, LearnedInitializer(scene, network=radio_map), 0).to(device)


def _echo_learner(
    trial: RadioMap, labels: Labels, held_out: Tensor, seed: int
) -> tuple[EchoLearner | None, str | None]:
    """Or else the reason why there can be no echoes."""
    model = trial.model
    if reason := why_no_echoes(model):
        return None, reason
    rows = one_in_each_square(labels.place, _ECHO_SPACING * model.scene.wavelength)
    usable = ~held_out[rows]
    centres, step, reason = patch_centres(labels.place[rows][usable], model.scene.wavelength)
    if not len(centres):
        return None, reason
    return EchoLearner(model, take(labels, rows), usable, centres, step, seed), None


def _inexact(fix_rate: float, wavelength: float) -> str:
    return (
        f"they fix only {fix_rate:.0%} of the held-out labels. The labels must be exact to about "
        f"{1e3 * wavelength / 16:.2g} mm, and the stripes must keep their phases while those are taken"
    )
