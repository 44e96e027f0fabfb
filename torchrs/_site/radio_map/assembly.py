"""From a trained network to a whole radio map.

A trial map is built first, without the held-out labels, which then measure its errors. The final map learns from all
labels and keeps those errors, so that it claims no more than it has shown.

A map has four parts. Its network guesses a position on the floor. Its fingerprints are the labels' magnitudes over
angle and delay, which show whether a snapshot is like any label. Its echoes are a table of patches with their learned
images, which fix the carrier cycle. Its error model says how far each of those can be trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.radio_map.fingerprints import Fingerprints, magnitudes
from torchrs._frontends.radio_map.network import FloorNetwork
from torchrs._frontends.radio_map.patches import PatchTable
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate
from torchrs._site.held_out import GAP
from torchrs._site.radio_map.apertures import NoEchoesError
from torchrs._site.radio_map.echo_learning import PASSES, learn_echoes
from torchrs._site.radio_map.error_fit import fit_echo_errors, fit_line_of_sight_errors, fit_network_errors
from torchrs._site.radio_map.labels import LABEL_ACCURACY, Labels, Layout, one_in_each_square
from torchrs._site.radio_map.validation import NetworkAnswers, ValidationSet, network_answers

TICKS = 2 * len(PASSES)  # the count of passes over the site: the echoes are learned twice

# These are design choices, each with the trade-off that it settles.
_FINGERPRINT_BYTES = 6 * 2**20  # bytes. More keep more labels to compare with, in a larger checkpoint.
# A factor on the side of the squares that each keep one label. A larger one may leave many of those bytes unused.
_THINNING_STEP = 1.2
_LABELS_AT_ONCE = 256  # a count, which bounds the memory
_FEWEST_TRIED = 20  # a count of held-out labels within the patches. Fewer cannot fit the echoes' eight weights.
_LEAST_FIX_RATE = 0.1  # a share of those. Echoes that fix fewer would only cost time.


@dataclass
class Assembled:
    """The final map, and how the trial map did on T held-out labels."""

    radio_map: RadioMap
    truth: Tensor  # [T, 3] m: those labels' positions
    network_position: Tensor  # [T, 2] m: the trial network's answers for them
    estimate: Estimate  # the whole trial map's answers
    no_echoes_reason: str | None  # why the map has no echoes, if it has none


def assemble(
    trial_network: FloorNetwork,
    network: FloorNetwork,
    labels: Labels,
    layout: Layout,
    seed: int,
    tick: Callable[[], None],
) -> Assembled:
    """The radio map of the final `network`, with the errors of the `trial_network`.

    The trial network was trained without the labels that the `layout` holds out. It is tested on those of them that are
    no near copy of a trained label or of each other. Its errors are fitted to a `ValidationSet`, which adds impaired
    copies of those. `tick` is called after each pass over the site.
    """
    device = labels.channel.device
    training_labels = take(labels, rows_where(~layout.is_held_out.to(device)))
    tested_labels = take(labels, layout.tested_rows.to(device))
    validation = ValidationSet.of(tested_labels, seed)
    trial_fingerprints = _fingerprints(trial_network, training_labels)
    answers = network_answers(trial_network, trial_fingerprints, validation, layout, seed)
    network_alone = _map_without_echoes(trial_network, trial_fingerprints, validation, answers)
    table: PatchTable | None = None
    no_echoes_reason = None
    try:
        trial_table = learn_echoes(network.model, training_labels, seed, tick)
        trial_map = _with_validated_echoes(network_alone, trial_table, validation, answers)
        table = learn_echoes(network.model, labels, seed, tick)
    except NoEchoesError as reason:
        trial_map = network_alone
        no_echoes_reason = str(reason)
    return Assembled(
        radio_map=RadioMap(network, _fingerprints(network, labels), table, trial_map.errors),
        truth=tested_labels.position.cpu(),
        network_position=trial_map(tested_labels.channel).mean.cpu(),  # a call gives the network's posterior
        estimate=_pipeline(trial_map).estimate(tested_labels.channel).to("cpu"),
        no_echoes_reason=no_echoes_reason,
    )


def _fingerprints(network: FloorNetwork, labels: Labels) -> Fingerprints:
    """The fingerprints of one label in each square of the floor, with squares so large that they fit in the checkpoint.

    The squares' side is at least `GAP` wavelengths, since nearer labels have much the same multipath. A label's
    fingerprint is the network's features of it: each stripe's normalised magnitudes over beams and delays. The delays
    count from an anchor amid the label's paths, so the clock offset drops out.
    """
    architecture = network.architecture
    model = network.model
    bytes_per_label = model.shape[0] * architecture.beams * architecture.delays  # one for each stripe, beam and delay
    most_labels = max(_FINGERPRINT_BYTES // bytes_per_label, 1)
    side = GAP * model.scene.wavelength
    rows = one_in_each_square(labels.floor_position, side)
    while len(rows) > most_labels:
        side *= _THINNING_STEP
        rows = one_in_each_square(labels.floor_position, side)
    maps = []
    for chunk in rows.split(_LABELS_AT_ONCE):
        channel = labels.channel[chunk]
        maps.append(network.maps(channel, network.anchors(channel)))
    return Fingerprints.of(labels.floor_position[rows], magnitudes(torch.cat(maps), architecture.beams))


def _pipeline(radio_map: RadioMap) -> SnapshotPipeline:
    """An estimator's pipeline with this map, and without scatterers. It is made on the CPU, and then joins the map."""
    scene = radio_map.model.scene
    device = radio_map.model.device
    with torch.device("cpu"):
        return SnapshotPipeline(scene, LearnedInitializer(scene, network=radio_map), scatterers=0).to(device)


def _map_without_echoes(
    network: FloorNetwork, fingerprints: Fingerprints, validation: ValidationSet, answers: NetworkAnswers
) -> RadioMap:
    """A map that knows its network's errors, and how far the lines of sight can be trusted at this site."""
    errors = fit_network_errors(network.model, validation, answers)
    pipeline = _pipeline(RadioMap(network, fingerprints, patches=None, errors=errors))
    errors = fit_line_of_sight_errors(pipeline, errors, validation)
    return RadioMap(network, fingerprints, patches=None, errors=errors)


def _with_validated_echoes(
    trial_map: RadioMap, table: PatchTable, validation: ValidationSet, answers: NetworkAnswers
) -> RadioMap:
    """The `trial_map` with echoes and their errors. It raises `NoEchoesError` if the held-out labels reject them."""
    unvalidated = RadioMap(trial_map.network, trial_map.fingerprints, table, trial_map.errors)
    errors, tried, fixes = fit_echo_errors(unvalidated, validation, answers)
    if tried < _FEWEST_TRIED:
        raise NoEchoesError(f"the labels are dense enough only around {tried} held-out ones, too few to test them on")
    if fixes < _LEAST_FIX_RATE * tried:
        accuracy_mm = 1e3 * LABEL_ACCURACY * trial_map.model.scene.wavelength
        raise NoEchoesError(
            f"they fix only {fixes} of {tried} held-out labels. The labels must be exact to about "
            f"{accuracy_mm:.2g} mm, and the stripes must keep their phases while those are taken"
        )
    return RadioMap(trial_map.network, trial_map.fingerprints, table, errors)
