"""torchrs calibrate"""

from argparse import Namespace

from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.paths import check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._files.calibration import Calibration
from torchrs._model.snapshots import Snapshots
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene
from torchrs._site.calibration.calibrate import calibrate


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    check_output(options.output, inputs=inputs.paths(options))
    data: Measurements | Snapshots | None = inputs.measurements(options, scene)
    count = 0 if data is None else len(data)
    if data is None:
        with inputs.snapshots(options, scene) as reader:
            data = Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **inputs.truth(options, reader))
            count = reader.count
            time, ue = inputs.stamps(options, reader)
    position = options.position or data.position
    if position is None:
        raise InputError(
            f"{options.files[0]} has no 'position'. "
            "Add the UEs' known positions [B, 3], or pass --positions FILE or --position X Y Z."
        )
    if isinstance(data, Measurements):
        result = calibrate(scene, data, position)
    else:
        result = calibrate(
            scene,
            data.y,
            position,
            pilots=data.pilots,
            clock_offset=data.clock_offset,
            phase_offset=data.phase_offset,
            time=time,
            ue=ue,
        )
    result.save(options.output)
    learned = _of_snapshots(result) if result.measurements is None else _of_measurements(result.measurements)
    used = {"snapshots used": f"{result.snapshots} of {count}, at {result.spots} spots"}
    print_pairs(used | learned | {"held-out spots": _held_out(result), "wrote": options.output})
    if result.spots == 1 and not result.poor:
        note("One spot fits by construction, and its multipath is absorbed too. Use several positions to cover a room.")


def _held_out(result: Calibration) -> str:
    if result.held_out_median is None or result.uncalibrated_median is None:
        return "too few"
    after = scaled(result.held_out_median, "m")
    before = scaled(result.uncalibrated_median, "m")
    return f"median error {after}, and {before} uncalibrated"


def _of_snapshots(result: Calibration) -> dict[str, str]:
    return {
        "unexplained signal": f"{result.unexplained:.1%}",
        "phase residual": f"{result.phase_residual:.3f} rad",
        "band response": "flat" if result.band_response is None else "learned",
        "stripe delays": _listed(result.delays.mean(1) * 1e9, "ns"),
    }


def _of_measurements(learned: Measurements) -> dict[str, str]:
    """Each stripe's values are listed together."""
    lines = {}
    for name, factor, unit in (("delay", 1e9, "ns"), ("cosines", 1, ""), ("phase", 1, "rad")):
        if (offsets := getattr(learned, name)) is not None:
            lines[f"{name} offsets"] = _listed(offsets * factor, unit)
            lines[f"{name} deviations"] = _listed(getattr(learned, f"{name}_std") * factor, unit)
    return lines


def _listed(values: Tensor, unit: str) -> str:
    return f"{', '.join(f'{value:.2f}' for value in values.flatten())} {unit}".rstrip()
