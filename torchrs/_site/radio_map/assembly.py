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
from torchrs._site.radio_map.apertures import NoEchoesError
from torchrs._site.radio_map.echo_learning import PASSES, learn_echoes
from torchrs._site.radio_map.labels import LABEL_ACCURACY, Labels, Layout, one_in_each_square

TICKS = 2 * len(PASSES)  # the echoes are learned twice
_FINGERPRINT_BYTES = 6 * 2**20
_FEWEST_TESTED = 20  # held-out labels within the patches, from which the echoes' eight weights are fitted
_FEWEST_FIXES = 0.1  # of those. Echoes that fix fewer would only cost time.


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
    """The `trial_network` has not seen the held-out labels. `tick` hears of each pass over the site."""
    held_out = layout.held_out.to(labels.channel.device)
    tested = take(labels, layout.tested.to(held_out.device))
    copies = judging.Tested.with_copies(tested, seed)
    training = take(labels, rows_where(~held_out))
    fingerprints = _fingerprints(trial_network, training)
    answers = judging.answered(trial_network, fingerprints, copies, layout, seed)
    network_alone = _without_echoes(trial_network, fingerprints, copies, answers)
    table: PatchTable | None = None
    without_echoes = None
    try:
        trial = _with_judged_echoes(network_alone, learn_echoes(network.model, training, seed, tick), copies, answers)
        table = learn_echoes(network.model, labels, seed, tick)
    except NoEchoesError as reason:
        trial = network_alone
        without_echoes = str(reason)
    return Assembled(
        radio_map=RadioMap(network, _fingerprints(network, labels), table, trial.errors),
        truth=tested.position.cpu(),
        by_network=trial(tested.channel).place.cpu(),
        estimate=_pipeline(trial).estimate(tested.channel).to("cpu"),
        without_echoes=without_echoes,
    )


def _fingerprints(network: PlaceNetwork, labels: Labels) -> Fingerprints:
    """Of labels that are no near copies, and of as many as fit in the checkpoint."""
    architecture = network.architecture
    model = network.model
    most = _FINGERPRINT_BYTES // (model.shape[0] * architecture.beams * architecture.delays)
    side = GAP * model.scene.wavelength
    while len(rows := one_in_each_square(labels.place, side)) > max(most, 1):
        side *= 1.2
    channels = (labels.channel[part] for part in rows.split(256))
    maps = torch.cat([network.maps(channel, network.anchors(channel)) for channel in channels])
    return Fingerprints.of(labels.place[rows], magnitudes(maps, architecture.beams))


def _pipeline(radio_map: RadioMap) -> SnapshotPipeline:
    """An estimator's, without scatterers. Its tables are made on the CPU, and then join the map on its device."""
    scene = radio_map.model.scene
    device = radio_map.model.device
    with torch.device("cpu"):
        return SnapshotPipeline(scene, LearnedInitializer(scene, network=radio_map), 0).to(device)


def _without_echoes(
    network: PlaceNetwork, fingerprints: Fingerprints, tested: judging.Tested, answers: judging.Answers
) -> RadioMap:
    """A map that knows its network's errors, and how far the lines of sight can be trusted at this site."""
    errors = judging.judge_network(network.model, tested, answers)
    pipeline = _pipeline(RadioMap(network, fingerprints, None, errors))
    return RadioMap(network, fingerprints, None, judging.judge_lines_of_sight(pipeline, errors, tested))


def _with_judged_echoes(
    trial: RadioMap, table: PatchTable, tested: judging.Tested, answers: judging.Answers
) -> RadioMap:
    """The `trial` map with echoes and their errors. It raises `NoEchoesError` if the held-out labels reject them."""
    unjudged = RadioMap(trial.network, trial.fingerprints, table, trial.errors)
    errors, reached, fixes = judging.judge_echoes(unjudged, tested, answers)
    if reached < _FEWEST_TESTED:
        raise NoEchoesError(f"the labels are dense enough only around {reached} held-out ones, too few to test them on")
    if fixes < _FEWEST_FIXES * reached:
        exact = 1e3 * LABEL_ACCURACY * trial.model.scene.wavelength
        raise NoEchoesError(
            f"they fix only {fixes} of {reached} held-out labels. The labels must be exact to about {exact:.2g} mm, "
            "and the stripes must keep their phases while those are taken"
        )
    return RadioMap(trial.network, trial.fingerprints, table, errors)
