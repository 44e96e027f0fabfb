"""What a hold-out test says of a calibration."""

from dataclasses import replace

from torchrs._files.calibration import POOR, Calibration
from torchrs._site.held_out import is_poor, median_error
from torchrs._site.least_squares import Array

# A calibration counts as no worse than none up to this ratio of their median errors. Chosen: the medians of a few dozen
# snapshots differ by so much at random.
_AS_GOOD = 1.1


def with_held_out_errors(calibration: Calibration, errors: Array, uncalibrated: Array, position: Array) -> Calibration:
    """The calibration with its held-out medians, and with whether it is `poor`.

    `errors` are the position errors in metres at spots that a trial calibration was learned without. `uncalibrated` are
    those of the same rows with no calibration. It is poor if it does little better than to guess the middle of all
    known positions, `position` [B, 3] m.
    """
    return replace(
        calibration,
        held_out_median=median_error(errors),
        uncalibrated_median=median_error(uncalibrated),
        poor=is_poor(errors, position),
    )


def concern(calibration: Calibration) -> str | None:
    """Why a calibration should not be used, or None if it may."""
    calibrated = calibration.held_out_median
    plain = calibration.uncalibrated_median
    if calibration.poor:
        return POOR
    if calibrated is None or plain is None or calibrated <= _AS_GOOD * plain:
        return None
    return (
        f"The calibration locates worse than none: spots that it was not made from are {1e3 * calibrated:.3g} mm off "
        f"with it, and {1e3 * plain:.3g} mm without. It has learned their multipath. Use more spots, or leave it out."
    )
