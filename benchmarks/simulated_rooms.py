"""The rooms and the tolerances that the benchmarks of error bars and of maps share."""

from pathlib import Path

import torchrs

TOLERANCES = {
    "surveyed": {"stripe_position_m": 0.005, "stripe_azimuth_deg": 0.3, "stripe_phase_rad": 0.1, "surface_m": 0.01},
    "taped": {"stripe_position_m": 0.03, "stripe_azimuth_deg": 2, "stripe_delay_s": 5e-9, "stripe_phase_rad": 0.3},
}


def room(name: str) -> torchrs.Scene:
    """A preset, or one of the bare rooms."""
    path = Path(__file__).parents[1] / "tests" / "data" / "bare_rooms" / f"{name}.yaml"
    return torchrs.Scene.load(path if path.exists() else name)
