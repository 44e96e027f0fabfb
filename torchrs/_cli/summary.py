"""What `estimate` and `demo` say about a result."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrs._cli.printing import scaled
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.options import Choice
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate, Source, Status
from torchrs._scene import Scene
from torchrs._studies import metrics

_STATUS = ["ok", "not converged or no signal", "model does not fit", "invalid input"]


def describe_init(pipeline: Pipeline) -> dict[str, str]:
    """What `--init auto` has picked, and why."""
    return describe_choice(pipeline.choice) if isinstance(pipeline, SnapshotPipeline) else {}


def describe_choice(choice: Choice) -> dict[str, str]:
    return {"init": f"{choice.init}, because {choice.reason}"} if choice.reason else {}


def summarise(scene: Scene, estimate: Estimate, truth: Mapping[str, Tensor], seconds: float) -> dict[str, str]:
    counts = torch.bincount(estimate.status, minlength=len(_STATUS)).tolist()
    lines = {
        "snapshots": f"{len(estimate)} in {scaled(seconds, 's')}",
        "status": ", ".join(f"{count} {name}" for count, name in zip(counts, _STATUS, strict=True) if count),
    }
    valid = estimate.status != int(Status.INVALID_INPUT)
    if not valid.any():
        return lines
    lines["mean confidence"] = f"{estimate.confidence[valid].mean():.3f}"
    if estimate.error_radius is not None:
        lines["error radius"] = f"median {scaled(metrics.median(estimate.error_radius[valid]), 'm')}"
    if estimate.source is not None and (by_map := _given_by_map(estimate.source)):
        lines["from the radio map"] = by_map
    lines["scatterers"] = f"{estimate.scatterer_count[valid].double().mean():.2f} per snapshot"
    if estimate.dense_share is not None and (share := estimate.dense_share.nanmedian()) > 0:
        lines["dense multipath"] = f"{share:.0%} of the signal"
    if estimate.fallback.any():
        lines["fell back to grid"] = f"{int(estimate.fallback.sum())} snapshots"
    if "position" in truth and len(errors := _known(_position_errors(estimate, truth["position"]))):
        rate, low, high = metrics.fix_rate(scene, errors)
        lines["fix rate"] = (
            f"{rate:.3f} (95% interval {low:.3f} to {high:.3f}), within {scaled(scene.wavelength / 4, 'm')}"
        )
        lines["position error"] = _spread(errors, "m")
    if "clock_offset" in truth and len(
        errors := _known(metrics.clock_error(scene, estimate.clock_offset, truth["clock_offset"]))
    ):
        lines["clock error"] = _spread(errors, "s")
        if estimate.clock_offset_std is not None:
            lines["clock deviation"] = f"median {scaled(metrics.median(_known(estimate.clock_offset_std)), 's')}"
    if "phase_offset" in truth and len(
        errors := _known(metrics.phase_error(estimate.phase_offset, truth["phase_offset"]))
    ):
        lines["phase error"] = f"median {metrics.median(errors):.3g} rad"
        if estimate.phase_offset_std is not None:
            lines["phase deviation"] = f"median {metrics.median(_known(estimate.phase_offset_std)):.3g} rad"
    return lines


def _given_by_map(source: Tensor) -> str:
    counts = {"echoes": source == int(Source.RADIO_MAP_ECHOES), "network": source == int(Source.RADIO_MAP_NETWORK)}
    return ", ".join(f"{int(rows.sum())} by its {stage}" for stage, rows in counts.items() if rows.any())


def _position_errors(estimate: Estimate, position: Tensor) -> Tensor:
    """On the floor plan alone where the true height is unknown."""
    miss = estimate.position - position
    return torch.hypot(miss[:, :2].norm(dim=-1), miss[:, 2].nan_to_num(0))


def _known(errors: Tensor) -> Tensor:
    return errors[errors.isfinite()]


def _spread(errors: Tensor, unit: str) -> str:
    return f"median {scaled(metrics.median(errors), unit)}, RMSE {scaled(metrics.rmse(errors), unit)}"
