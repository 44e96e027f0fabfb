"""Every cause that `check` can name: its kind, the values that describe it, and its message with the remedy.

Calling one of these functions gives a `Fault`, and does not word it yet. Several causes may share a kind. The
arguments `stripe`, `antenna`, `column`, `field`, `unit` and `offset_hz` also become keys of the finding.
"""

import math
from collections.abc import Iterable, Sequence

from torchrs._files.calibration import POOR
from torchrs._site.check.findings import cause

_RIGHT_UNITS = {"delay": "seconds", "phase": "radians", "cosines": "the cosines of angles to the array's axes"}
_COLUMN_ORDERS = {
    "fftshift": "in FFT order, with the carrier first. Apply fftshift along them",
    "ifftshift": "shifted by half the band. Apply ifftshift along them",
    "reverse": "in reverse order. Reverse them",
    "sort": "in rising order of frequency, unlike the scene's. Reorder them",
}


def _listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def _one_or_every(stripes: Sequence[int]) -> str:
    return "every stripe" if len(stripes) > 1 else f"stripe {stripes[0]}"


def _rows(count: int) -> str:
    return f"{abs(count)} rows" if abs(count) > 1 else f"{abs(count)} row"


def _deadness(is_missing: bool) -> str:
    return "is missing from most snapshots, and is left out" if is_missing else "holds only noise"


def _detuning(offset_hz: float) -> str:
    return f"about {abs(offset_hz) / 1e6:.3g} MHz {'above' if offset_hz > 0 else 'below'}"


# The samples themselves.


@cause("no_signal")
def no_valid_snapshot() -> str:
    return "No snapshot is valid: each has a stray NaN, an infinity, or only zeros."


@cause("no_signal")
def only_noise() -> str:
    return "The snapshots hold only noise. Check that the UE sends, the array's name (--key), and the pilots."


@cause("units")
def unsigned_samples(*, field: str) -> str:
    return (
        "The samples' real and imaginary parts never change their sign, as when signed integers are read as unsigned. "
        "Read them as signed, such as int16. If the converter's zero is in the middle of its range, subtract that."
    )


@cause("clipping")
def clipping(*, stripes: Sequence[int], share: float) -> str:
    return (
        f"The samples of stripe {_listed(stripes)} saturate: {share:.1%} of their "
        "values lie at the limit of the range. That bends angles and phases. Lower the gain, or store more bits."
    )


@cause("second_ue")
def second_ue(*, share: float) -> str:
    return (
        f"In {share:.0%} of the snapshots another transmitter is in the same columns, as with SRS's cyclic shifts. An "
        "estimate may be of either UE. Give all UEs' pilots as [1, U, K], and keep each UE's timing near its shift."
    )


# Columns.


@cause("time_domain")
def delay_taps(*, transform: str) -> str:
    return f"The columns are delay taps, and not subcarriers. They fit as {transform} along the last axis."


@cause("bad_subcarrier")
def spur(*, column: int, louder_db: float | None) -> str:
    """`louder_db` is None for a column of the usual level that is unrelated to its neighbours."""
    how = "holds no channel" if louder_db is None else f"is {louder_db:.0f} dB louder than its neighbours"
    return f"Column {column} {how}, as carrier leakage or a spur would. Set it to zero, which marks it as missing."


@cause("bad_subcarrier")
def wrong_pilot(*, column: int, phase: float) -> str:
    return f"Column {column} is turned by {phase:.1f} rad against its neighbours. Check its pilot, or set it to zero."


@cause("bad_subcarrier")
def bad_tone(*, column: int) -> str:
    return f"The columns around {column} do not continue their neighbours. Check their pilots, or set them to zero."


@cause("subcarrier_order")
def column_order(*, remedy: str) -> str:
    return f"The columns are {_COLUMN_ORDERS[remedy]}, or list each one's index under subcarriers.indices."


@cause("band_response")
def band_response(*, span_db: float, span_rad: float, loss: float) -> str:
    return (
        f"All antennas share a response over the band, which spans {span_db:.1f} dB and "
        f"{span_rad:.1f} rad and costs {min(loss, 1):.0%} of each path. Give the pilots as "
        "they were sent. A receiver's filter is learned by `torchrs calibrate` and `torchrs survey`."
    )


@cause("carrier")
def shifted_band(*, offset_hz: float, first_index: int | None) -> str:
    """`first_index` is one that would explain the offset."""
    remedy = "Mend 'carrier_hz', or the subcarriers' indices."
    if first_index is not None:
        remedy = f"That fits 'first_index: {first_index}' under 'subcarriers'."
    return f"The columns lie {_detuning(offset_hz)} where the scene puts them. {remedy}"


# Receivers and their wiring.


@cause("dead_stripe")
def dead_stripe(*, stripe: int, is_missing: bool) -> str:
    return f"Stripe {stripe} {_deadness(is_missing)}. Check its power and its cable; until then zero it."


@cause("dead_antenna")
def dead_antenna(*, stripe: int, antenna: int, is_missing: bool) -> str:
    return f"Antenna {antenna} of stripe {stripe} {_deadness(is_missing)}. Check its connector; until then zero it."


@cause("dead_stripe")
def frozen_stripe(*, stripe: int) -> str:
    return (
        f"Stripe {stripe}'s samples never change, as from a buffer that is not refilled. "
        "Restart it; until then zero it."
    )


@cause("duplicate_stripe")
def copied_stripe(*, stripe: int, source: int) -> str:
    return f"Stripe {stripe} holds a copy of stripe {source}'s samples. Check the buffers; until then zero it."


@cause("conjugated")
def conjugated_samples() -> str:
    return "The data has the opposite sign convention: a delay raises its phase. It fits with --conjugate."


@cause("conjugated")
def conjugated_stripe(*, stripe: int) -> str:
    return f"Stripe {stripe} has the opposite sign convention, as from swapped I and Q. Conjugate its samples."


@cause("reversed_stripe")
def reversed_antennas(*, stripes: Sequence[int]) -> str:
    return (
        f"The antennas of {_one_or_every(stripes)} are in reverse order. "
        "Reverse them in the data, or add 180 to its azimuth_deg."
    )


@cause("swapped_stripes")
def swapped_stripes(*, stripe: int, other: int) -> str:
    return f"Stripes {stripe} and {other} are swapped. Exchange them in the scene or in the data."


@cause("antenna_order")
def antenna_order(*, stripes: Sequence[int], order: list[int]) -> str:
    return (
        f"The antennas of stripe {_listed(stripes)} are numbered in another order. "
        f"They fit as y[:, stripe, {order}]: reorder them, or list 'antenna_positions'."
    )


@cause("antenna_phase_jumps")
def antenna_phase_jumps(*, stripe: int, antenna: int | None, share: float) -> str:
    """`antenna` is None where several could be the one."""
    which = "An antenna" if antenna is None else f"Antenna {antenna}"
    return (
        f"{which} of stripe {stripe} jumps by quarter or half turns in about {share:.0%} of the "
        "snapshots, as a receive chain's clock divider makes it. Undo that with a reference signal, or zero it."
    )


@cause("stripe_lag")
def lagging_stripe(*, stripe: int, lag: int, first_row: int) -> str:
    """`lag` is in rows, and positive for a stripe that is late."""
    way = "early" if lag < 0 else "late"
    mishap = "dropped" if lag < 0 else "repeated"
    return (
        f"From about row {first_row}, stripe {stripe}'s snapshots come {_rows(lag)} {way}, as after "
        f"a {mishap} packet. Align the stripes by packet number or time stamp, with zeros for what one of them missed."
    )


# Calibration and delays.


@cause("uncalibrated")
def poor_calibration() -> str:
    return POOR


@cause("uncalibrated")
def uncalibrated_antennas(*, unexplained: float) -> str:
    return (
        f"The model leaves {unexplained:.0%} of the signal. "
        "The likeliest cause is missing calibration of the antennas: run `torchrs calibrate` at known positions and "
        "pass --calibration. Else check the axis order (--axes) and the scene's geometry."
    )


@cause("uncalibrated")
def stale_calibration(*, unexplained: float) -> str:
    return (
        f"The model leaves {unexplained:.0%} of the signal. "
        "The calibration does not hold for these snapshots: make it again."
    )


@cause("uncalibrated")
def coupled_ports() -> str:
    return (
        "Each array's phase depends alike on the angle of arrival, as from ports that leak into each other. Nothing is "
        "misplaced. Run `torchrs calibrate` at many known positions."
    )


@cause("normalised_delays")
def normalised_delays() -> str:
    return (
        "The delays do not follow the ranges: each stripe's first path was moved to zero. Keep the raw delays "
        "and phases (in Sionna, normalize_delays=False)."
    )


@cause("stripe_delay")
def separate_clocks() -> str:
    return "The stripes' delays differ anew in every snapshot. Give them one clock, or give 'sync: none'."


@cause("stripe_delay")
def late_stripe(*, stripe: int, seconds: float) -> str:
    return (
        f"Stripe {stripe}'s delay is {seconds * 1e9:+.1f} ns from the others'. "
        "Run `torchrs calibrate` or `torchrs survey`, or declare 'tolerance: {stripe_delay_s: ...}'."
    )


# Geometry. Lengths are in metres, and angles in radians.


@cause("region")
def outside_region(*, share: float, low: Sequence[float], high: Sequence[float]) -> str:
    return (
        f"About {share:.0%} of the UEs lie outside the scene's 'region'. "
        f"Widen it to x: [{low[0]:.1f}, {high[0]:.1f}] and y: [{low[1]:.1f}, {high[1]:.1f}] at least."
    )


@cause("misplaced_stripe")
def shifted_stripe(*, stripe: int, shift: Sequence[float]) -> str:
    return (
        f"Stripe {stripe} is about {100 * math.hypot(*shift):.1f} cm from where the scene puts it "
        f"({_listed(f'{100 * value:+.1f}' for value in shift)} cm in x, y, z). "
        "Measure it again, run `torchrs survey`, or declare 'tolerance: {stripe_position_m: ...}'."
    )


@cause("misplaced_stripe")
def rotated_stripe(*, stripe: int, rotation: float) -> str:
    return (
        f"Stripe {stripe} is turned by about {math.degrees(rotation):+.1f} degrees. "
        "Add that to its azimuth_deg, or run `torchrs survey`."
    )


@cause("misplaced_stripe")
def shifted_scene(*, distance: float) -> str:
    return (
        f"The estimates lie {100 * distance:.2g} cm from the file's positions, all one way. Check the origin of both."
    )


@cause("ue_height")
def wrong_height(*, height: float, given: float) -> str:
    return (
        f"The UE is at a height of about {height:.3f} m, and the scene says {given:g} m. "
        "Mend 'ue_height_m', or declare 'tolerance: {ue_height_m: ...}'."
    )


@cause("ue_height")
def swaying_height(*, std: float, given: float | None) -> str:
    return (
        f"The UE's height moves by about {100 * std:g} cm around the scene's {given} m. "
        f"For a UE that is carried, declare 'tolerance: {{ue_height_m: {std:g}}}'."
    )


# Carrier phases, in radians.


@cause("stripe_phase")
def stripe_phase(*, stripe: int, phase: float) -> str:
    return (
        f"Stripe {stripe}'s phase is {phase:+.2f} rad from the others'. "
        "Its oscillator may have relocked: run `torchrs calibrate` or `torchrs survey`."
    )


@cause("stripe_phase")
def antenna_phase(*, stripe: int, antenna: int, phase: float) -> str:
    return (
        f"Antenna {antenna} of stripe {stripe} has a phase {phase:+.1f} rad from the others'. Run `torchrs calibrate`."
    )


@cause("stripe_phase")
def phase_jitter(*, std: float) -> str:
    """From a radian on, the phases are of no use."""
    remedy = "give 'sync: clock'" if std >= 1 else f"give 'tolerance: {{stripe_phase_rad: {std:g}}}'"
    return (
        f"The stripes' phases disagree by about {std:g} rad in a way that changes from snapshot to snapshot. "
        f"If they drift, lock their oscillators or {remedy}. If they hold still, run `torchrs survey`."
    )


@cause("stripe_phase_change")
def changing_phases(*, stripes: Sequence[int], rms: float) -> str:
    return (
        f"The phases of stripe {_listed(stripes)} change during the file, by up to "
        f"{rms:.1f} rad root mean square. Nothing is misplaced. Give 'sync: frequency' and, for a "
        "drift, 'tolerance: {stripe_phase_drift_rad: ...}', and use `torchrs track`, which learns them."
    )


@cause("ue_antenna")
def ue_antenna(*, lobe: float | None) -> str:
    """`lobe` is the amplitude of the phase round the antenna, or None where it follows the bearing."""
    how = "makes whole turns" if lobe is None else f"varies by about {lobe:g} rad"
    return (
        f"The UE's phase {how} round its antenna. Nothing is misplaced. Use an antenna with one phase centre, such as "
        "an upright dipole, or give 'sync: clock'."
    )


@cause("unexplained")
def unexplained_phases() -> str:
    return (
        "The stripes' phases do not fit, and no one known fault explains it. If the stripes' places and phases were "
        "never measured, run `torchrs survey`. Else give 'sync: clock', which uses no phase."
    )


# Measurements.


@cause("no_signal")
def no_values() -> str:
    return "The measurements hold nothing: every value is NaN or infinite. Check how the file was written."


@cause("no_signal")
def no_position(*, refusal: str) -> str:
    """`refusal` is what `locate` says of such measurements."""
    return refusal


@cause("units")
def coarse_dtype(*, field: str, dtype: str, step: float, std: float) -> str:
    return (
        f"'{field}' was stored as {dtype}, whose steps of {step:.2g} are coarser "
        f"than its deviation of {std:.2g}. Take each row's common part out first, and store float64."
    )


@cause("units")
def constant_field(*, field: str) -> str:
    return f"'{field}' never changes from row to row, so it is no measurement. Leave it out."


@cause("units")
def wrong_unit(*, field: str, unit: str, function: str | None) -> str:
    """`function` is "sine" or "cosine" for angles that were given in place of cosines."""
    message = f"'{field}' seems to be in {unit}, but it must be in {_RIGHT_UNITS[field]}, and so must its deviation."
    return message if function is None else f"{message} Take each angle's {function}."


@cause("units")
def variances(*, field: str, unit: str) -> str:
    return f"'{field}' seems to hold variances, but it must hold standard deviations. Take its square root."


@cause("units")
def wrong_unit_of_std(*, field: str, of: str, unit: str) -> str:
    """Several units may match a delay's errors, so this claims no more than that one does."""
    return f"'{field}' must be in the unit of '{of}', and is far too large for that. It would fit as {unit}."


@cause("dead_stripe")
def stripe_without_values(*, stripe: int) -> str:
    return f"Stripe {stripe} has no value in any row that was looked at. Check its power and its cable."


@cause("dead_stripe")
def repeated_numbers(*, stripe: int, numbers: dict[str, float], share: float) -> str:
    """`numbers` has the one that each field repeats."""
    what = " and ".join(f"{number:g} as its '{name}'" for name, number in numbers.items())
    return (
        f"Stripe {stripe} gives {what} in {share:.0%} of the rows, which is no measurement. "
        "Check its power and its cable, and write NaN for what it does not measure."
    )


@cause("dead_stripe")
def rival_references(*, stripes: Sequence[int]) -> str:
    return (
        f"Stripes {_listed(stripes)} all give 0 in the same rows, and only one can be the others' "
        "reference. Check their power and their cables, and write NaN for what they do not measure."
    )


@cause("conjugated")
def rising_phases() -> str:
    return "The phases rise with range, and must fall. They fit with --conjugate."


@cause("reversed_stripe")
def mirrored_angles(*, stripes: Sequence[int], axis: int) -> str:
    return f"The angles of {_one_or_every(stripes)} are mirrored along the array's axis {axis}. Turn the cosines' sign."


@cause("carrier")
def wrong_carrier(*, offset_hz: float) -> str:
    return f"The phases' carrier lies {_detuning(offset_hz)} the one that is given. Mend 'carrier_hz'."


@cause("uncalibrated")
def constant_offsets() -> str:
    return (
        "The delays or angles contradict their own deviations, and fit once each stripe has a constant offset. "
        "Run `torchrs calibrate`."
    )


@cause("unexplained")
def unexplained_measurements() -> str:
    return (
        "The delays or angles contradict their own deviations, and no known unit, order or offset explains that. Check "
        "the scene, the units and the deviations. `torchrs calibrate` learns the deviations at known positions."
    )


# Known positions.


@cause("label_placeholder")
def placeholders(*, count: int, row: int, example: Sequence[float]) -> str:
    return (
        f"{count} of the known positions are placeholders, such as ({_listed(f'{value:g}' for value in example)}) in "
        f"row {row}, where no UE can have been. Give NaN for an unknown position."
    )


@cause("label_time")
def late_labels(*, rows: float, seconds: float | None) -> str:
    """The labels fit when they are read so much later. So they show where the UE was that much earlier."""
    way = "earlier" if rows > 0 else "later"
    if seconds is None:
        return (
            f"The known positions are about {abs(rows):.1f} rows off in time: each is where the UE was that much "
            f"{way}. Align them with the snapshots."
        )
    size = f"{1e3 * abs(seconds):.0f} ms" if abs(seconds) < 1 else f"{abs(seconds):.2f} s"
    return (
        f"The known positions are about {size} off in time, or {abs(rows):.1f} rows: each is where the UE was that "
        f"much {way}. Add {-seconds:+.3f} s to their time stamps, and pass them with --positions."
    )


@cause("label_order")
def shifted_labels(*, rows: int, first_row: int) -> str:
    """From the `first_row` on, each snapshot's label stands so many `rows` after it."""
    opening = f"From about row {first_row}, the" if first_row else "The"
    way = "after" if rows > 0 else "before"
    return (
        f"{opening} known positions belong to other rows: each snapshot's stands {_rows(rows)} {way} it, "
        "as after a lost row or a header. Match them by time or by number."
    )


@cause("label_order")
def reversed_labels() -> str:
    return "The known positions belong to other rows: they fit in reverse order."


@cause("label_order")
def sorted_as_text(*, what: str) -> str:
    return (
        f"The known positions belong to other rows: the {what} were sorted as text, with 10 before 2. Sort by number."
    )


@cause("label_order")
def exchanged_axes(*, formulas: Sequence[str]) -> str:
    return f"The known positions have their axes exchanged or mirrored. They fit as ({_listed(formulas)})."


@cause("label_order")
def misfiled_labels(*, share: float, rows: Sequence[int]) -> str:
    return (
        f"The known positions belong to other rows: at least {share:.0%} were taken elsewhere, such as rows "
        f"{_listed(rows[:3])}. Check their order, and give NaN for an unknown one."
    )


@cause("label_order")
def unrelated_labels() -> str:
    return (
        "The known positions belong to other rows: snapshots that are alike have positions that lie far apart. "
        "Check their order, and give NaN for an unknown one."
    )


@cause("unexplained")
def unexplained_labels() -> str:
    return (
        "The known positions do not fit the snapshots' angles and delays, and no offset in time, other order or other "
        "axes mends that. Check that they are of this recording, compare their origin, rotation and unit with the "
        "scene's, and check the order of the stripes."
    )
