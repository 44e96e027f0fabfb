"""torchrs check"""

import json
from argparse import Namespace

from torchrs._base.errors import InputError
from torchrs._base.paths import PICTURES, check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note
from torchrs._model.tables import check_device
from torchrs._scene import Scene


def run(options: Namespace) -> int:
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    if options.plot:
        check_output(options.plot, PICTURES, inputs.paths(options))
    if (measured := inputs.measurements(options, scene)) is not None:
        if options.plot:
            raise InputError("--plot needs snapshots, and these are measurements. Leave it out.")
        report = inputs.examined_measurements(options, scene, measured)
    else:
        with inputs.snapshots(options, scene) as reader:
            report = inputs.examined(options, reader, inputs.truth(options, reader).get("position"), device)
    if options.json:
        print(json.dumps({"findings": report.findings}))
    else:
        print("\n".join(f"{found['kind']}: {found['message']}" for found in report.findings) or "no finding")
    if options.plot:
        from torchrs._plots.site import draw_residuals

        draw_residuals(
            options.plot, report.residuals, {found["stripe"] for found in report.findings if "stripe" in found}
        )
        note(f"wrote {options.plot}")
    return int(bool(report.findings))
