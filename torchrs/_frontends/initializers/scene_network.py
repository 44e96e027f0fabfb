"""A scene's network: from the stripes' features to a Gaussian mixture over the position and the clock.

A stripe's features are its magnitudes over beams and delays. The delays count from the snapshot's anchor, which lies in
the midst of its paths.
"""

import math
from dataclasses import dataclass

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from torchrs._base.errors import InputError
from torchrs._base.settings import Settings
from torchrs._frontends.initializers.features import Features
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.layout import mounts

# Limits on a new network's size, each a count. Design choices: a larger network takes longer to train and to run.
_MOST_ENCODER_WEIGHTS = 170_000  # in the stripes' two layers
_MOST_JOINT_WEIGHTS = 110_000  # in the layer that joins the stripes
_MOST_FEATURES = 2048  # of a stripe. Large arrays in a wide band get fewer delays for it.
_BEAM_COUNTS = (4, 96)  # the fewest and the most beams of a stripe
_ENCODER_WIDTHS = range(128, 0, -8)  # that are tried, until one is within those limits
# Counts of beams for each beamwidth. Design choices: a panel has fewer along each side, since their number is squared.
_LINE_OVERSAMPLING = 2
_PANEL_OVERSAMPLING = 1.5  # along each side
# The features' delays reach to each side of the anchor by the sum of these. Design choices: more adds mostly noise.
_DIAGONALS_OF_DELAY = 0.8  # of the region
_CELLS_OF_DELAY = 1 / 8  # resolution cells
# The outputs' units and limits. Design choices, which stored networks were trained with.
_UNITS_PER_SIDE = 4  # count: an output of ±2 reaches the region's edge
_MOST_LOG_STD = 4  # log of such units, or 14 diagonals. It keeps the deviation finite if training diverges.
_LEAST_STD = 1e-3  # such units


class Architecture(Settings):
    """All that is needed, beside the scene, to rebuild a network."""

    beams: int = Field(ge=1, le=1024)  # of a stripe's features
    delays: int = Field(ge=1, le=1024)  # likewise
    first_delay_m: float  # behind the anchor
    delay_step_m: float = Field(gt=0)
    encoder: int = Field(ge=1, le=1024)  # the width of each stripe's two layers
    width: int = Field(ge=1, le=2048)  # of the layers over all stripes
    depth: int = Field(ge=0, le=16)  # the number of residual layers among those
    hypotheses: int = Field(ge=1, le=16)  # the number of Gaussians in the mixture

    @classmethod
    def for_scene(cls, scene: Scene, width: int, depth: int, hypotheses: int) -> "Architecture":
        """The architecture whose features suit the scene's arrays and band, with two delays to a resolution cell."""
        resolution = extents.resolution(scene)
        beams = _beam_count(scene)
        latest = _DIAGONALS_OF_DELAY * extents.diagonal(scene) + _CELLS_OF_DELAY * resolution
        latest = min(latest, extents.period(scene) / 2)
        delays = min(2 * math.ceil(latest / (resolution / 2)) + 1, _MOST_FEATURES // beams)
        return cls(
            beams=beams,
            delays=delays,
            first_delay_m=-latest,
            delay_step_m=2 * latest / (delays - 1),
            encoder=_encoder_width(len(scene.stripes), beams * delays, width),
            width=width,
            depth=depth,
            hypotheses=hypotheses,
        )


def _beam_count(scene: Scene) -> int:
    """The number of beams for the scene's largest array. A side of L wavelengths resolves 2 L beamwidths."""
    counts: list[float] = []
    for mount in mounts(scene):
        lengths = [side / scene.wavelength for side in mount.aperture[:2] if side]
        if len(lengths) < 2:
            counts.append(2 * _LINE_OVERSAMPLING * sum(lengths))
        else:
            counts.append((2 * _PANEL_OVERSAMPLING) ** 2 * math.prod(lengths))
    fewest, most = _BEAM_COUNTS
    return min(max(math.ceil(max(counts) - 1e-6), fewest), most)


def _encoder_width(stripes: int, features: int, joint_width: int) -> int:
    """The greatest width of the stripes' layers that keeps within the limits on weights, or else the least."""
    for width in _ENCODER_WIDTHS:
        encoder_weights = stripes * width * (features + width)
        joint_weights = stripes * width * joint_width
        if encoder_weights <= _MOST_ENCODER_WEIGHTS and joint_weights <= _MOST_JOINT_WEIGHTS:
            return width
    return _ENCODER_WIDTHS[-1]


def check_learnable(scene: Scene) -> None:
    """Raise an InputError for a scene without angles or delays, since the network sees no carrier phase."""
    if not extents.gives_float_solution(scene):
        raise InputError(
            "The learned initializer needs angles or delays, and single antennas in a narrow band give neither. "
            "Use --init grid, which searches such a scene coherently."
        )


@dataclass
class PositionMixture:
    """A mixture of H Gaussians over the UE's D free coordinates and its mean pseudo-range, all in metres."""

    position: Tensor  # [B, H, 3]
    pseudo_range: Tensor  # [B, H]: the clock offset plus the mean distance to the stripes
    std: Tensor  # [B, H, D + 1]: standard deviations of the coordinates, then of the pseudo-range
    log_probability: Tensor  # [B, H]


class _PerStripe(nn.Module):
    """A linear layer with separate weights for each stripe, on [N, B, inputs]."""

    def __init__(self, stripes: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(stripes, inputs, outputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(stripes, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


class StripeLayers(nn.Module):
    """Two layers for each stripe, then residual layers over all of them, and last so many `outputs`.

    The layers' attribute names are the keys of a checkpoint.
    """

    def __init__(self, model: SignalModel, architecture: Architecture, outputs: int, seed: int) -> None:
        super().__init__()
        self.model = model
        self.architecture = architecture
        self.features = Features(
            model, architecture.beams, architecture.delays, architecture.first_delay_m, architecture.delay_step_m
        )
        stripes = len(model.scene.stripes)
        encoder = architecture.encoder
        width = architecture.width
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.first = _PerStripe(stripes, self.features.size, encoder)
            self.second = _PerStripe(stripes, encoder, encoder)
            self.joint = nn.Linear(stripes * encoder, width)
            self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(architecture.depth))
            self.head = nn.Linear(width, outputs)
        self.float()  # whatever torch's default type is

    def outputs(self, features: Tensor, weight: Tensor | None = None) -> Tensor:
        """The outputs [B, ·] for features [B, N, F]. Each stripe counts by its `weight` [B, N], or else by 1."""
        encoded = silu(self.first(features.transpose(0, 1)))
        encoded = silu(self.second(encoded)).transpose(0, 1)
        if weight is not None:
            encoded = encoded * weight[..., None]
        hidden = self.joint(encoded.flatten(1))
        for layer in self.layers:
            hidden = hidden + layer(silu(hidden))
        return self.head(silu(hidden))


class Network(StripeLayers):
    """A network for one scene. For each hypothesis it gives D + 1 means, their D + 1 deviations and a logit."""

    def __init__(self, model: SignalModel, architecture: Architecture, seed: int = 0) -> None:
        super().__init__(model, architecture, architecture.hypotheses * (2 * model.dimensions + 3), seed)

    def forward(self, y: Tensor, pilots: Tensor) -> PositionMixture:
        """The mixture for snapshots [B, N, M, K] and unit-norm pilots [K]."""
        with torch.no_grad():
            features, anchor = self.features(y, pilots)
        axes = self.model.dimensions
        region = self.model.ue_region
        output = self.outputs(features).unflatten(1, (self.architecture.hypotheses, -1)).double()
        from_centre, from_anchor, log_std, logit = output.split([axes, 1, axes + 1, 1], -1)
        unit = extents.diagonal(self.model.scene) / _UNITS_PER_SIDE  # m
        return PositionMixture(
            position=region.mean(0) + pad(from_centre, (0, 3 - axes)) * (region[1] - region[0]) / _UNITS_PER_SIDE,
            pseudo_range=anchor[:, None] + unit * from_anchor[..., 0],
            std=unit * (log_std.clamp_max(_MOST_LOG_STD).exp() + _LEAST_STD),
            log_probability=logit[..., 0].log_softmax(-1),
        )
