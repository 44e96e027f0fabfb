"""`torchrs calibrate`: learn a calibration from a file with known positions, save it, and print what was learned.

`options` holds the flags that `parser.py` defines. `inputs.measurements` gives None if the files hold snapshots.
"""

from argparse import Namespace

from torch import Tensor

from torchrs import Calibration, InputError, Measurements, Scene, calibrate
from torchrs._base.paths import check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_pairs, scaled

# Each field of measurements, with the factor and the unit that it is printed in.
_PRINTED_UNITS = {"delay": (1e9, "ns"), "cosines": (1, ""), "phase": (1, "rad")}


def run(options: Namespace) -> None:
    """Calibrate from snapshots or from measurements at known positions, and print what was learned."""
    scene = Scene.load(options.scene)
    check_output(options.output, inputs=inputs.paths(options))
    measurements = inputs.measurements(options, scene)
    if measurements is None:
        calibration, count = _from_snapshots(options, scene)
    else:
        calibration = calibrate(scene, measurements, _known_position(options, measurements.position))
        count = len(measurements)
    calibration.save(options.output)

    lines = {"snapshots used": f"{calibration.snapshots} of {count}, at {calibration.spots} spots"}
    if calibration.measurements is None:
        lines |= _hardware_lines(calibration)
    else:
        lines |= _offset_lines(calibration.measurements)
    print_pairs(lines | {"held-out spots": _held_out(calibration), "wrote": options.output})
    if calibration.spots == 1 and not calibration.poor:
        note("One spot fits by construction, and its multipath is absorbed too. Use several positions to cover a room.")


def _from_snapshots(options: Namespace, scene: Scene) -> tuple[Calibration, int]:
    """The calibration from the files' snapshots, and how many rows the files have."""
    with inputs.snapshot_reader(options, scene) as reader:
        data = inputs.all_snapshots(options, reader)
        labels = inputs.optional_labels(options, reader)
    calibration = calibrate(
        scene,
        data.y,
        _known_position(options, data.position),
        pilots=data.pilots,
        clock_offset=data.clock_offset,
        phase_offset=data.phase_offset,
        time=labels.time,
        ue=labels.ue,
    )
    return calibration, reader.count


def _known_position(options: Namespace, in_file: Tensor | None) -> Tensor | list[float]:
    """The --position, or else the positions that came with the data."""
    position = options.position or in_file
    if position is None:
        raise InputError(
            f"{options.files[0]} has no 'position'. "
            "Add the UEs' known positions [B, 3], or pass --positions FILE or --position X Y Z."
        )
    return position


def _held_out(calibration: Calibration) -> str:
    """The median error at spots that were left out of the fit, with the calibration and without."""
    if calibration.held_out_median is None or calibration.uncalibrated_median is None:
        return "too few"
    after = scaled(calibration.held_out_median, "m")
    before = scaled(calibration.uncalibrated_median, "m")
    return f"median error {after}, and {before} uncalibrated"


def _hardware_lines(calibration: Calibration) -> dict[str, str]:
    """What was learned from snapshots. A stripe's delay is the mean over its antennas."""
    return {
        "unexplained signal": f"{calibration.unexplained:.1%}",
        "phase residual": f"{calibration.phase_residual:.3f} rad",
        "band response": "flat" if calibration.band_response is None else "learned",
        "stripe delays": _listed(calibration.delays.mean(1) * 1e9, "ns"),
    }


def _offset_lines(learned: Measurements) -> dict[str, str]:
    """The offsets and deviations that were learned from measurements. Each stripe's values are listed together."""
    lines = {}
    for name, (factor, unit) in _PRINTED_UNITS.items():
        offsets = getattr(learned, name)
        if offsets is not None:
            lines[f"{name} offsets"] = _listed(offsets * factor, unit)
            lines[f"{name} deviations"] = _listed(getattr(learned, f"{name}_std") * factor, unit)
    return lines


def _listed(values: Tensor, unit: str) -> str:
    """The values to two decimals, followed by any unit."""
    numbers = ", ".join(f"{value:.2f}" for value in values.flatten())
    return f"{numbers} {unit}".rstrip()
