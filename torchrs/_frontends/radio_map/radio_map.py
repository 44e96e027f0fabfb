"""A site's radio map: all that one checkpoint holds, and the prior on the UE's position that it gives.

The network guesses a position from a snapshot's magnitudes. The fingerprints say how much the snapshot resembles the
labels there. From those two the error model makes the prior: a mixture of Gaussians about the guess, whose widths are
the rungs of a fixed ladder, and a uniform rest. The patches' echoes later refine the position by their phases.
"""

import torch
from pydantic import Field
from torch import Tensor

from torchrs._base.batch import join
from torchrs._base.settings import Settings
from torchrs._base.slicing import slices
from torchrs._frontends.channel_estimation.tones import on_tones
from torchrs._frontends.initializers.scene_network import Architecture
from torchrs._frontends.radio_map.echo_fit import EchoFit
from torchrs._frontends.radio_map.error_model import LADDER, ErrorModel, Prior, ladder_features, log_probabilities
from torchrs._frontends.radio_map.fingerprints import Fingerprints, Resemblance, magnitudes
from torchrs._frontends.radio_map.network import FloorNetwork, NetworkGuess, live_stripes
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like
from torchrs._scene.sections import Subcarriers

# The count of fingerprints that a snapshot's comparison is taken to hold at once. It is a design choice that only sizes
# the chunks: with less, they take more memory.
_FINGERPRINTS_HELD = 8


class MapArchitecture(Settings):
    """All that is needed, beside the scene and the tensors, to rebuild a radio map."""

    network: Architecture
    cell_step_m: float = Field(gt=0)  # between the cells of the floor that the network scores
    patch_step_m: float | None = Field(gt=0)  # between the patches' centres. None for a map without echoes.
    errors: ErrorModel
    tones: Subcarriers | None = None  # that the channels of a wide band are resampled to


class RadioMap(Tables):
    """The network, the labels' fingerprints, the patches' echoes where there are any, and the model of their errors."""

    def __init__(
        self, network: FloorNetwork, fingerprints: Fingerprints, patches: PatchTable | None, errors: ErrorModel
    ) -> None:
        super().__init__()
        self.model = network.model
        self.errors = errors
        self.tones: Subcarriers | None = None  # the model's subcarriers, if they stand for a scene with more
        self.network = network
        self.fingerprints = fingerprints
        self.echoes = None if patches is None else EchoFit(self.model, patches)
        self.floor_area = floor_area(self.model)

    @property
    def architecture(self) -> MapArchitecture:
        return MapArchitecture(
            network=self.network.architecture,
            cell_step_m=self.network.step,
            patch_step_m=None if self.echoes is None else self.echoes.table.step,
            errors=self.errors,
            tones=self.tones,
        )

    @classmethod
    def for_weights(cls, model: SignalModel, architecture: MapArchitecture, weights: dict[str, Tensor]) -> "RadioMap":
        """A map that has the shapes of a checkpoint's `weights`, and can load them."""
        if architecture.tones is not None:
            model = SignalModel(on_tones(model.scene, architecture.tones))
        network = FloorNetwork(model, architecture.network, weights["network.cells"], architecture.cell_step_m)
        fingerprints = Fingerprints.from_tensors(_without_prefix(weights, "fingerprints."))
        table = None
        if architecture.patch_step_m is not None:
            patches = Patches.from_tensors(_without_prefix(weights, "echoes.table."))
            table = PatchTable(patches, architecture.patch_step_m)
        radio_map = cls(network, fingerprints, table, architecture.errors)
        radio_map.tones = architecture.tones
        return radio_map

    def forward(self, channel: Tensor) -> Prior:
        """The network's calibrated posterior, for channels [B, N, M, K] with zeros for what is missing."""
        fingerprint_size = self.fingerprints.levels[0].numel()  # one label's magnitudes
        numbers_per_row = max(channel[0].numel(), _FINGERPRINTS_HELD * fingerprint_size)
        priors = []
        for rows in slices(len(channel), numbers_per_row, channel.device):
            guess, resemblance = guess_and_resemblance(self.network, self.fingerprints, channel[rows])
            priors.append(self.prior(guess, resemblance))
        return join(priors)

    def prior(self, guess: NetworkGuess, resemblance: Resemblance) -> Prior:
        """The ladder of Gaussians about the network's `guess`, with the probabilities that the error model gives.

        A rung's deviation is its factor in `LADDER` times the network's usual error. The probabilities are a softmax of
        the weighted features, with one entry for each rung, and a last one for the uniform rest.
        """
        features = ladder_features(guess, resemblance, self.errors.usual_std_m)
        probability = log_probabilities(features, self.errors.ladder_weights).exp().clamp_min(1e-12)
        variance = (self.errors.usual_std_m * table_like(probability, LADDER)).square()
        return Prior(
            mean=guess.position,
            variance=variance.expand(len(guess), -1),
            probability=probability[:, :-1],
            uniform_density=probability[:, -1] / self.floor_area,
        )

    def has_echoes_for(self, prior: Prior) -> Tensor:
        """Whether [B] the UE is probably on the labelled floor, and a patch lies near it."""
        assert self.echoes is not None
        table = self.echoes.table
        distance_to_patch = torch.cdist(prior.mean, table.patches.centre).amin(1)
        return prior.is_familiar & (distance_to_patch < table.step)

    def position(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """The prior's position [B, 3] m and its variances [B, 3] m².

        The horizontal variance is the mean of the Gaussians', weighted by their probabilities. An unknown height is the
        labels' mean. Its variance is that of their heights, plus the horizontal one. A known height is the scene's,
        with the variance of its tolerance.
        """
        region = self.model.ue_region
        tolerance = self.model.scene.tolerance
        horizontal_variance = prior.mean_variance
        height = torch.full_like(horizontal_variance, self.errors.height_m).clamp(*region[:, 2])
        if self.model.dimensions == 3:
            vertical_variance = horizontal_variance + self.errors.height_std_m**2
        else:
            vertical_variance = torch.full_like(height, tolerance.ue_height_m**2 if tolerance else 0.0)
        position = torch.cat([prior.mean, height[:, None]], 1).clamp(*region)
        return position, torch.stack([horizontal_variance, horizontal_variance, vertical_variance], 1)


def guess_and_resemblance(
    network: FloorNetwork, fingerprints: Fingerprints, channel: Tensor
) -> tuple[NetworkGuess, Resemblance]:
    """The network's answer for channels [B, N, M, K], and how much they resemble the labels there.

    Both come from the `maps`: each stripe's magnitudes over beams and delays, and its level. The delays count from an
    anchor amid the paths, which takes out the clock offset. A label's magnitudes are its fingerprint.
    """
    channel = channel * fingerprints.has_stripe[:, None, None]  # a stripe that no label had counts as missing
    is_live = live_stripes(channel)
    maps = network.maps(channel, network.anchors(channel))
    guess = network.guess(network(maps, is_live))
    return guess, fingerprints(magnitudes(maps, network.architecture.beams), is_live, guess.position)


def floor_area(model: SignalModel) -> float:
    """The area of the scene's region on the floor plan, in m²."""
    region = model.scene.region
    return (region.x[1] - region.x[0]) * (region.y[1] - region.y[0])


def _without_prefix(weights: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): values for name, values in weights.items()}
