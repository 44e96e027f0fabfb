"""A small network from features to a few hypotheses for position and clock, each with its own spread."""

import math
from dataclasses import dataclass

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import silu

from torchrs._base.errors import InputError
from torchrs._base.settings import Settings
from torchrs._frontends.initializers.features import Features
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.layout import mounts

_ENCODER_WEIGHTS = 170_000
_JOINT_WEIGHTS = 110_000
_MOST_FEATURES = 2048  # per stripe


class Architecture(Settings):
    """All that is needed, beside the scene, to rebuild a network."""

    beams: int = Field(ge=1, le=1024)
    delays: int = Field(ge=1, le=1024)
    first_delay_m: float
    delay_step_m: float = Field(gt=0)
    encoder: int = Field(ge=1, le=1024)
    width: int = Field(ge=1, le=2048)
    depth: int = Field(ge=0, le=16)
    hypotheses: int = Field(ge=1, le=16)

    @classmethod
    def for_scene(cls, scene: Scene, width: int, depth: int, hypotheses: int) -> "Architecture":
        stripes = len(scene.stripes)
        resolution = extents.resolution(scene)
        # Two beams for each beamwidth of a line, and one and a half each way for a panel.
        sides = [[side / scene.wavelength for side in mount.aperture[:2] if side] for mount in mounts(scene)]
        wanted = max(4 * sum(lengths) if len(lengths) < 2 else 9 * math.prod(lengths) for lengths in sides)
        beams = min(max(math.ceil(wanted - 1e-6), 4), 96)
        reach = min(0.8 * extents.diagonal(scene) + resolution / 8, extents.period(scene) / 2)
        delays = min(2 * math.ceil(reach / (resolution / 2)) + 1, _MOST_FEATURES // beams)
        encoder = 128
        while encoder > 8 and (
            stripes * encoder * (beams * delays + encoder) > _ENCODER_WEIGHTS
            or stripes * encoder * width > _JOINT_WEIGHTS
        ):
            encoder -= 8
        return cls(
            beams=beams,
            delays=delays,
            first_delay_m=-reach,
            delay_step_m=2 * reach / (delays - 1),
            encoder=encoder,
            width=width,
            depth=depth,
            hypotheses=hypotheses,
        )


def check_learnable(scene: Scene) -> None:
    """The network sees magnitudes over angle and delay, and no carrier phase."""
    if not extents.gives_float_solution(scene):
        raise InputError(
            "The learned initializer needs angles or delays, and single antennas in a narrow band give neither. "
            "Use --init grid, which searches such a scene coherently."
        )


@dataclass
class Hypotheses:
    """H Gaussians over the UE's D free coordinates and its mean pseudo-range, all in metres."""

    position: Tensor  # [B, H, 3]
    pseudo_range: Tensor  # [B, H]: the clock offset plus the mean distance to the stripes
    spread: Tensor  # [B, H, D + 1]: standard deviations of the coordinates, then of the pseudo-range
    log_probability: Tensor  # [B, H]


class _PerStripe(nn.Module):
    """A linear layer with weights of its own for each stripe, on [N, B, inputs]."""

    def __init__(self, stripes: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(stripes, inputs, outputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(stripes, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


class StripeLayers(nn.Module):
    """Two layers for each stripe, then residual layers over all of them, and last so many `outputs`."""

    def __init__(self, model: SignalModel, architecture: Architecture, outputs: int, seed: int) -> None:
        super().__init__()
        self.model = model
        self.architecture = architecture
        a = architecture
        stripes = len(model.scene.stripes)
        self.features = Features(model, a.beams, a.delays, a.first_delay_m, a.delay_step_m)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.first = _PerStripe(stripes, self.features.size, a.encoder)
            self.second = _PerStripe(stripes, a.encoder, a.encoder)
            self.joint = nn.Linear(stripes * a.encoder, a.width)
            self.layers = nn.ModuleList(nn.Linear(a.width, a.width) for _ in range(a.depth))
            self.head = nn.Linear(a.width, outputs)
        self.float()  # whatever torch's default type is

    def outputs(self, features: Tensor, weight: Tensor | None = None) -> Tensor:
        """[B, outputs] from features [B, N, F]. Each stripe counts by its `weight` [B, N], or else by 1."""
        hidden = silu(self.second(silu(self.first(features.transpose(0, 1))))).transpose(0, 1)
        hidden = self.joint((hidden if weight is None else hidden * weight[..., None]).flatten(1))
        for layer in self.layers:
            hidden = hidden + layer(silu(hidden))
        return self.head(silu(hidden))


class Network(StripeLayers):
    """A scene's own network, whose outputs are the hypotheses."""

    def __init__(self, model: SignalModel, architecture: Architecture, seed: int = 0) -> None:
        super().__init__(model, architecture, architecture.hypotheses * (2 * model.dimensions + 3), seed)

    def forward(self, y: Tensor, pilots: Tensor) -> Hypotheses:
        """From snapshots [B, N, M, K] and unit-norm pilots [K]."""
        with torch.no_grad():
            features, anchor = self.features(y, pilots)
        axes = self.model.dimensions
        region = self.model.ue_region
        output = self.outputs(features).unflatten(1, (self.architecture.hypotheses, -1)).double()
        place, lead, spread, logit = output.split([axes, 1, axes + 1, 1], -1)
        size = extents.diagonal(self.model.scene) / 4
        return Hypotheses(
            position=region.mean(0) + torch.nn.functional.pad(place, (0, 3 - axes)) * (region[1] - region[0]) / 4,
            pseudo_range=anchor[:, None] + size * lead[..., 0],
            spread=size * (spread.clamp_max(4).exp() + 1e-3),
            log_probability=logit[..., 0].log_softmax(-1),
        )
