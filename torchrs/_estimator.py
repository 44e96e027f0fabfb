"""`Estimator`, the public way from snapshots to estimates.

It checks a call's arguments, and hands them to a `SnapshotPipeline`, which does the work a chunk of rows at a time. The
axes are B snapshots, N stripes, M antennas and K subcarriers.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._frontends.channel_estimation.slots import streamed
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.earlier_weights import accept_earlier_state
from torchrs._frontends.initializers.start import Initializer, Start, check_start
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.tables import Tables, on_default_device
from torchrs._pipeline.export import exported
from torchrs._pipeline.scatterer_map import ScattererMap, shared_scatterers
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.measurements import Measurements
from torchrs._scene import SceneLike

_WITH_GRADIENT = ("position", "clock_offset", "phase_offset")  # an estimate's other fields are detached


class Estimator(Tables):
    """Finds each snapshot's UE position, clock and phase offsets, and scatterers.

    It is an `nn.Module`: `.to("cuda")` moves all its tables.

    Args:
        scene: A Scene, a preset's name or a path.
        init: "grid", "general" (the network for any room), "learned" (a network for this scene), "rml" (the paper's
            relaxed maximum likelihood), or an Initializer. "auto" picks "grid" or "general" from the scene, and "grid"
            with `refinement`, `nonnegative`, a count of `scatterers` or double `precision`.
        scatterers: "auto" counts them in each snapshot. A number fits exactly that many.
        max_scatterers: The most that "auto" finds.
        coherent: False for stripes that share a clock but no phase. The scene's `sync` can say so too.
        checkpoint: Weights for "learned" or "general". By default a preset's own, or the shipped general network's.
            With "learned" it may be a radio map, whose prior and echoes then join the default's stages.
        calibration: A Calibration or its file.
        refinement: "default", or "paper" for the paper's three stages without priors: RML refinement, the null-space
            search for scatterers, and joint maximum likelihood (JML). By default "paper" after the "rml" initializer.
        nonnegative: Keep the LoS amplitudes at or above zero. By default true, except with the "paper" refinement.
        grid_step: The step of the "rml" grid, in metres.
        precision: "single" works in complex64 with float64 geometry and phases; "double" in complex128.
        memory_bytes: The budget for a chunk's work arrays. By default 512 MiB on a CPU and a quarter of
            the free memory on a GPU.
        compile: Fuse the joint fit's inner step, or the general network's whole path, with `torch.compile`. The first
            call takes minutes, and later processes find it in torch's cache. Without a C++ compiler it warns, and
            runs eagerly. A mode such as "reduce-overhead" is passed on to torch. The network's path is compiled for
            powers of two, and a batch is padded to the next.
        differentiable: `position`, `clock_offset` and `phase_offset` carry a gradient to `y`, with the carrier
            cycle held fixed. Their values do not change. An invalid snapshot's gradient is zero.

    Attributes:
        scene: The Scene.
        init: The initializer's name, which for "auto" is the one that it picked.
        initializer: The Initializer. Call it to see the guesses before refinement.
    """

    @on_default_device
    def __init__(
        self,
        scene: SceneLike,
        init: str | Initializer = "auto",
        scatterers: int | str = "auto",
        *,
        max_scatterers: int = 4,
        coherent: bool = True,
        checkpoint: PathLike | None = None,
        calibration: Calibration | PathLike | None = None,
        refinement: str | None = None,
        nonnegative: bool | None = None,
        grid_step: float = 0.01,
        precision: str = "single",
        memory_bytes: int | None = None,
        compile: bool | str = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        self._pipeline = SnapshotPipeline(
            scene,
            init,
            scatterers,
            max_scatterers=max_scatterers,
            coherent=coherent,
            checkpoint=checkpoint,
            calibration=calibration,
            refinement=refinement,
            nonnegative=nonnegative,
            grid_step=grid_step,
            precision=precision,
            memory_bytes=memory_bytes,
            compile=compile,
            differentiable=differentiable,
        )
        self.scene = self._pipeline.scene
        self.initializer = self._pipeline.initializer
        # The hook lets `load_state_dict` take an earlier release's keys. It reads `_by_default`.
        self._by_default = init == "auto"
        self.register_load_state_dict_pre_hook(accept_earlier_state)
        chosen = self._pipeline.choice.init
        self.init = chosen if isinstance(chosen, str) else type(chosen).__name__

    def __repr__(self) -> str:
        choice = self._pipeline.choice
        return f"Estimator({self.scene!r},\n    init={self.init!r})" + (f"  # {choice.reason}" if choice.reason else "")

    def forward(
        self,
        y: Values,
        covariance: Values | None = None,
        pilots: Values | None = None,
        *,
        start: Start | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> Estimate:
        """Estimate from snapshots, which may lie on any device. The result is on the estimator's.

        Args:
            y: Complex [B, N, M, K] in any scale. [N, M, K] is a batch of one. An antenna, a stripe or a
                column that is all zero or NaN is missing, and the estimate uses the rest.
                [B, S, N, M, K] holds S repeats of each symbol, which a frequency offset may rotate.
                A file from `open_snapshots` is read a chunk at a time, and brings its own pilots.
            covariance: The K × K factor of each stripe's disturbance covariance, [N, K, K] or
                [B, N, K, K], in any scale. By default the scene's, placed by the estimated delays.
            pilots: Complex [K] or [B, K]. Constant by default. A zero marks a missing column.
                With [B, U, K] or [1, U, K], U UEs share each snapshot, and the result has B·U rows, slot by slot.
                A row of zeros is a UE that is not scheduled, and gets status 3, that of invalid input.
            start: Guesses to refine in place of the initializer's, such as a tracker's.
            progress: Called after each chunk with the number of snapshots in it.
        """
        y, pilots, covariance = self._checked(y, pilots, covariance)
        if start is not None:
            check_start(start, len(y))
        estimate = self._pipeline.estimate(
            y, pilots, covariance=covariance, request=Request(start=start), progress=progress
        )
        others = {name: values for name, values in vars(estimate).items() if name not in _WITH_GRADIENT}
        return replace(estimate, **{name: values.detach() for name, values in others.items() if values.requires_grad})

    def measure(
        self,
        y: Values,
        covariance: Values | None = None,
        pilots: Values | None = None,
        *,
        progress: Callable[[int], None] | None = None,
    ) -> Measurements:
        """What each stripe measures of its line of sight, after the calibration. `torchrs.locate` takes the result.

        The arguments are as for a call. The phases [B, N] are at the scene's carrier. An invalid snapshot gives NaN,
        and one that holds only noise or contradicts the scene has no line of sight.
        """
        y, pilots, covariance = self._checked(y, pilots, covariance)
        return self._pipeline.measure(y, pilots, covariance=covariance, progress=progress)

    def map(
        self, y: Values, pilots: Values | None = None, *, progress: Callable[[int], None] | None = None
    ) -> ScattererMap:
        """The scatterers that all snapshots share. The UEs may be anywhere, and in any order.

        The arguments are as for a call. It finds up to 12, with cross sections from 0.01 m².
        """
        y, pilots, _ = self._checked(y, pilots, None)
        return shared_scatterers(self._pipeline, y, pilots, progress=progress)

    def export(self, batch_size: int) -> torch.export.ExportedProgram:
        """The general network's path as a program that runs without torchrs, on the estimator's device.

        It takes complex64 [`batch_size`, N, M, K] with constant pilots, and returns a dict of `Estimate`'s tensors.
        An invalid snapshot gets status 3, and so does one that lacks another column than the carrier's. It needs
        `scatterers=0`.
        """
        return exported(self._pipeline, batch_size)

    def _checked(
        self, y: Values, pilots: Values | None, covariance: Values | None
    ) -> tuple[Rows, Tensor | None, Tensor | None]:
        """The arguments of a call as rows to read and tensors, with a covariance for each row if one is given."""
        y, pilots = streamed(self.scene, y, pilots)
        if covariance is not None:
            covariance = arguments.covariances(self.scene, covariance, len(y)).expand(len(y), -1, -1, -1)
        return y, pilots, covariance
