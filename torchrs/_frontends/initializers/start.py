"""What every initializer takes and gives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, choose
from torchrs._base.errors import InputError
from torchrs._frontends.receiver.observation import screen
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, full_precision, on_default_device
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike


@dataclass(kw_only=True, repr=False)
class Start(Batch):
    """S first guesses for each snapshot, the likeliest first.

    Attributes:
        position: [B, S, 3] m.
        clock_offset: [B, S] s. By default each guess gets the one that the snapshot shows there.
        weight: [B, S], each guess's merit. One under 0.02 of the first's is not refined.
        position_std: [B, S, 3] m, if the initializer knows its own error.
        clock_std: [B, S] s, likewise.
    """

    position: Tensor
    clock_offset: Tensor | None = None
    weight: Tensor | None = None
    position_std: Tensor | None = None
    clock_std: Tensor | None = None


def check_start(start: Start, count: int) -> None:
    shapes = {name: list(value.shape) for name, value in vars(start).items() if value is not None}
    guesses = [count, max(1, shapes["position"][1]) if len(shapes["position"]) == 3 else 1]
    for name, shape in shapes.items():
        wanted = [*guesses, 3] if name.startswith("position") else guesses
        if shape != wanted:
            raise InputError(f"start.{name} has shape {shape}, but {wanted} is expected (snapshot, guess).")


def led_by(place: Tensor, start: Start, apart: float) -> Start:
    """With a position and a clock [B, 4] m before the guesses. It stands for those that are not so far `apart`."""
    weight = torch.ones_like(start.position[..., 0]) if start.weight is None else start.weight
    clock = start.clock_offset
    elsewhere = (start.position - place[:, None, :3]).norm(dim=-1) > apart
    return Start(
        position=torch.cat([place[:, None, :3], start.position], 1),
        clock_offset=None if clock is None else torch.cat([place[:, 3:] / SPEED_OF_LIGHT, clock], 1),
        weight=torch.cat([weight[:, :1], weight * elsewhere], 1),
    )


class Initializer(Tables):
    """Makes first guesses. To write your own, define `search` and pass an instance as `Estimator(init=)`.

    Attributes:
        scene: The scene that it works in.
    """

    @on_default_device
    def __init__(self, scene: SceneLike) -> None:
        super().__init__()
        self.scene = Scene.load(scene)
        self._model = SignalModel(self.scene)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scene!r})"

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        """Guess from finite complex snapshots [B, N, M, K] with a peak of 1 and unit-norm pilots [K]."""
        raise NotImplementedError(f"{type(self).__name__} must define search(y, pilots).")

    def forward(self, y: Values, pilots: Values | None = None) -> Start:
        """Guess from snapshots [B, N, M, K] in any scale, and pilots [K] or [B, K]. An invalid snapshot gets NaN."""
        device = self._model.device
        y, pilots = arguments.strip_pilots(self.scene, arguments.snapshots(self.scene, y).to(device), pilots)
        y, _, _, valid = screen(y, self._model.responses.fitted, pilots[None] != 0, torch.complex64)
        with torch.no_grad(), full_precision(device):
            start = self.search(y, pilots)
        return choose(valid, start, start._map(lambda value: value * torch.nan))
