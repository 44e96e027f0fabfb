"""torchrs calibrate"""

from argparse import Namespace

from torchrs._base.errors import InputError
from torchrs._base.paths import check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._model.snapshots import Snapshots
from torchrs._scene import Scene
from torchrs._site.calibration.calibrate import calibrate


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    check_output(options.output, inputs=inputs.paths(options))
    with inputs.snapshots(options, scene) as reader:
        data = Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **inputs.truth(options, reader))
    position = options.position or data.position
    if position is None:
        raise InputError(
            f"{options.files[0]} has no 'position'. "
            "Add the UEs' known positions [B, 3], or pass --positions FILE or --position X Y Z."
        )
    result = calibrate(
        scene,
        data.y,
        position,
        pilots=data.pilots,
        clock_offset=data.clock_offset,
        phase_offset=data.phase_offset,
    )
    result.save(options.output)
    held_out = result.held_out_median
    print_pairs(
        {
            "snapshots used": f"{result.snapshots} of {len(data)}",
            "unexplained signal": f"{result.unexplained:.1%}",
            "phase residual": f"{result.phase_residual:.3f} rad",
            "held-out spots": "too few" if held_out is None else f"median error {scaled(held_out, 'm')}",
            "band response": "flat" if result.band_response is None else "learned",
            "stripe delays": ", ".join(f"{delay * 1e9:.2f}" for delay in result.delays.mean(1)) + " ns",
            "wrote": options.output,
        }
    )
    if result.snapshots == 1 and not result.poor:
        note(
            "One snapshot fits by construction, and its multipath is absorbed too. Use several positions to "
            "cover a room."
        )
