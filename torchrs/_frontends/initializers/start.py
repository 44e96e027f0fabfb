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

MOST_STARTS = 64  # count of guesses that an initializer may be asked for. A design choice: each costs a fit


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
    """Raise an InputError unless all fields have the shapes of one or more guesses for `count` snapshots."""
    shapes = {name: list(value.shape) for name, value in vars(start).items() if value is not None}
    guesses = max(1, shapes["position"][1]) if len(shapes["position"]) == 3 else 1
    for name, shape in shapes.items():
        expected = [count, guesses, 3] if name.startswith("position") else [count, guesses]
        if shape != expected:
            raise InputError(f"start.{name} has shape {shape}, but {expected} is expected (snapshot, guess).")


def weights_of(start: Start) -> Tensor:
    """The guesses' weights [B, S], which are 1 where the initializer gives none."""
    return torch.ones_like(start.position[..., 0]) if start.weight is None else start.weight


def led_by(leading: Tensor, start: Start, separation: float) -> Start:
    """The guesses with one more in front: the position and the clock offset `leading` [B, 4] m.

    It has the weight of the first guess. Guesses within `separation` metres of it get the weight 0. Its clock
    offset is used only if the others have one. The result has no standard deviations.
    """
    position = leading[:, None, :3]
    weight = weights_of(start)
    is_elsewhere = (start.position - position).norm(dim=-1) > separation
    clock_offset = None
    if start.clock_offset is not None:
        clock_offset = torch.cat([leading[:, 3:] / SPEED_OF_LIGHT, start.clock_offset], 1)
    return Start(
        position=torch.cat([position, start.position], 1),
        clock_offset=clock_offset,
        weight=torch.cat([weight[:, :1], weight * is_elsewhere], 1),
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
        """Guess from snapshots [B, N, M, K] in any scale, and pilots [K] or [B, K]. An invalid snapshot gets NaN.

        Pilots that change between snapshots are taken out of them first. `search` then gets each snapshot scaled to a
        peak of 1, with zeros for missing antennas and columns.
        """
        device = self._model.device
        y = arguments.snapshots(self.scene, y).to(device)
        y, pilots = arguments.strip_pilots(self.scene, y, pilots)
        has_antenna = self._model.responses.has_antenna  # [N, M]
        screened = screen(y, has_antenna, sent=pilots[None] != 0, dtype=torch.complex64)
        with torch.no_grad(), full_precision(device):
            start = self.search(screened.y, pilots)
        return choose(screened.is_valid, start, start._map(lambda value: value * torch.nan))
