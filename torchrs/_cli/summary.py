"""What `estimate`, `track` and `demo` say about a result, as lines of a name and a value."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrs import Estimate, Scene, Source, Status
from torchrs._cli.printing import note, scaled
from torchrs._studies import metrics

_STATUS_NAMES = ["ok", "not converged or no signal", "model does not fit", "invalid input"]  # for statuses 0 to 3
# Up to this share of snapshots that the model does not fit, the scene is not blamed. A design choice: it only picks
# which advice is printed.
_FEW_MISFITS = 0.02


def summarise(scene: Scene, estimate: Estimate, truth: Mapping[str, Tensor], seconds: float) -> dict[str, str]:
    """The lines of a summary: the statuses, what the estimate says of itself, and its errors.

    `truth` holds whichever of the true `position`, `clock_offset` and `phase_offset` there are. `seconds` is the time
    that the run took.
    """
    counts = torch.bincount(estimate.status, minlength=len(_STATUS_NAMES)).tolist()
    lines = {
        "snapshots": f"{len(estimate)} in {scaled(seconds, 's')}",
        "status": ", ".join(f"{count} {name}" for count, name in zip(counts, _STATUS_NAMES, strict=True) if count),
    }
    is_valid = estimate.status != int(Status.INVALID_INPUT)
    if not is_valid.any():
        return lines
    lines |= _diagnostic_lines(estimate, is_valid)
    if "position" in truth:
        lines |= _position_lines(scene, estimate, truth["position"])
    if "clock_offset" in truth:
        lines |= _clock_lines(scene, estimate, truth["clock_offset"])
    if "phase_offset" in truth:
        lines |= _phase_lines(estimate, truth["phase_offset"])
    return lines


def warn_of_misfit(estimate: Estimate, is_from_measurements: bool) -> None:
    """Say how many rows the model does not fit, and the likely causes."""
    count = int((estimate.status == int(Status.MODEL_MISFIT)).sum())
    if not count:
        return
    note(
        f"warning: the model does not fit {count} of {len(estimate)} snapshots (status 2). "
        "Do not trust their positions."
    )
    if is_from_measurements:
        note("Their delays, angles or phases contradict their own deviations.")
    elif count <= _FEW_MISFITS * len(estimate):
        note("So few are usually UEs in corners or beside large objects, where unmodelled echoes are strong.")
    else:
        note(
            "Likely causes: missing calibration (`torchrs calibrate`), the axis order (--axes), the sign convention "
            "(--conjugate), or the scene's geometry (`torchrs scene --plot`)."
        )


def _diagnostic_lines(estimate: Estimate, is_valid: Tensor) -> dict[str, str]:
    """What the estimate says of itself, which needs no truth."""
    lines = {"mean confidence": f"{estimate.confidence[is_valid].mean():.3f}"}
    if estimate.error_radius is not None:
        lines["error radius"] = f"median {scaled(metrics.median(estimate.error_radius[is_valid]), 'm')}"
    radio_map_counts = "" if estimate.source is None else _radio_map_counts(estimate.source)
    if radio_map_counts:
        lines["from the radio map"] = radio_map_counts
    lines["scatterers"] = f"{estimate.scatterer_count[is_valid].double().mean():.2f} per snapshot"
    if estimate.dense_share is not None and estimate.dense_share.nanmedian() > 0:
        lines["dense multipath"] = f"{estimate.dense_share.nanmedian():.0%} of the signal"
    if estimate.fallback.any():
        lines["fell back to grid"] = f"{int(estimate.fallback.sum())} snapshots"
    return lines


def _radio_map_counts(source: Tensor) -> str:
    """How many rows each stage of a radio map has given, from each row's `Source` [B]. It is empty for none."""
    stages = {"echoes": Source.RADIO_MAP_ECHOES, "network": Source.RADIO_MAP_NETWORK}
    counts = {name: int((source == int(stage)).sum()) for name, stage in stages.items()}
    return ", ".join(f"{count} by its {name}" for name, count in counts.items() if count)


def _position_lines(scene: Scene, estimate: Estimate, truth: Tensor) -> dict[str, str]:
    """The fix rate and the errors of the rows that have both an estimate and a true position."""
    errors = _finite(metrics.position_error(estimate.position, truth))
    if not len(errors):
        return {}
    fixes = metrics.fix_rate(scene, errors)
    interval = f"95% interval {fixes.low:.3f} to {fixes.high:.3f}"
    return {
        "fix rate": f"{fixes.rate:.3f} ({interval}), within {scaled(scene.wavelength / 4, 'm')}",
        "position error": _median_and_rmse(errors, "m"),
    }


def _clock_lines(scene: Scene, estimate: Estimate, truth: Tensor) -> dict[str, str]:
    """The clock offset's errors, beside the deviation that the estimate states."""
    errors = _finite(metrics.clock_error(scene, estimate.clock_offset, truth))
    if not len(errors):
        return {}
    lines = {"clock error": _median_and_rmse(errors, "s")}
    if estimate.clock_offset_std is not None:
        lines["clock deviation"] = f"median {scaled(metrics.median(_finite(estimate.clock_offset_std)), 's')}"
    return lines


def _phase_lines(estimate: Estimate, truth: Tensor) -> dict[str, str]:
    """The phase offset's errors, beside the deviation that the estimate states."""
    errors = _finite(metrics.phase_error(estimate.phase_offset, truth))
    if not len(errors):
        return {}
    lines = {"phase error": f"median {metrics.median(errors):.3g} rad"}
    if estimate.phase_offset_std is not None:
        lines["phase deviation"] = f"median {metrics.median(_finite(estimate.phase_offset_std)):.3g} rad"
    return lines


def _finite(values: Tensor) -> Tensor:
    return values[values.isfinite()]


def _median_and_rmse(errors: Tensor, unit: str) -> str:
    return f"median {scaled(metrics.median(errors), unit)}, RMSE {scaled(metrics.rmse(errors), unit)}"
