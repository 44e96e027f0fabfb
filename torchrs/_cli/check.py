"""`torchrs check`: print what is wrong with a file of snapshots or measurements, or with its scene.

A finding is a dict with a `kind` and a `message`, and with a `stripe` if it concerns one. `options` holds the flags
that `parser.py` defines. `inputs.measurements` gives None if the files hold snapshots.
"""

import json
from argparse import Namespace

from torchrs import InputError, Scene
from torchrs._base.paths import PICTURES, check_output
from torchrs._cli import checking, inputs
from torchrs._cli.printing import note
from torchrs._model.tables import check_device


def run(options: Namespace) -> int:
    """Print the findings, and return the exit code: 1 if there are any."""
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    if options.plot:
        check_output(options.plot, PICTURES, inputs.paths(options))
    measurements = inputs.measurements(options, scene)
    if measurements is None:
        with inputs.snapshot_reader(options, scene) as reader:
            report = checking.check_file(options, reader, inputs.truth(options, reader).get("position"), device)
        findings = report.findings
    elif options.plot:
        raise InputError("--plot needs snapshots, and these are measurements. Leave it out.")
    else:
        findings = checking.check_measurements(options, scene, measurements)

    if options.json:
        print(json.dumps({"findings": findings}))
    else:
        print("\n".join(f"{finding['kind']}: {finding['message']}" for finding in findings) or "no finding")
    if options.plot:
        from torchrs._plots.residuals import draw_residuals

        faulty_stripes = {finding["stripe"] for finding in findings if "stripe" in finding}
        draw_residuals(options.plot, report.residuals, faulty_stripes)
        note(f"wrote {options.plot}")
    return 1 if findings else 0
