"""Carrier-phase positioning, synchronisation and mapping with radio stripes, in batched PyTorch.

Public are the names in `__all__`, `torchrs.paper`, `torchrs.plot` and `torchrs.train`. They load on first use, so
that the command line starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrs._base.errors import InputError
    from torchrs._estimator import Estimator
    from torchrs._files.calibration import Calibration
    from torchrs._files.estimates import load_estimate, save_estimate
    from torchrs._files.measurements import load_measurements, save_measurements
    from torchrs._files.positions import load_positions
    from torchrs._files.reader import open_snapshots
    from torchrs._files.sionna import from_sionna
    from torchrs._files.snapshots import load_snapshots, save_snapshots
    from torchrs._frontends.initializers.grid import GridInitializer
    from torchrs._frontends.initializers.learned import LearnedInitializer
    from torchrs._frontends.initializers.rml import RMLInitializer
    from torchrs._frontends.initializers.start import Initializer, Start
    from torchrs._model.bounds import Bounds, bandwidth_regimes, bounds
    from torchrs._model.losses import jml_loss, ncp_loss, rml_loss
    from torchrs._model.simulation import disturbance_covariance, simulate, transmit_power
    from torchrs._model.snapshots import Snapshots
    from torchrs._model.srs import srs_pilots
    from torchrs._model.walks import simulate_walks
    from torchrs._pipeline.measurements import locate
    from torchrs._pipeline.scatterer_map import ScattererMap
    from torchrs._planning.coverage import Coverage, coverage
    from torchrs._planning.placing import place_stripes
    from torchrs._positioning.estimate import Estimate, Source, Status
    from torchrs._positioning.measurements import Measurements
    from torchrs._scene import Scene
    from torchrs._site.calibration.calibrate import calibrate
    from torchrs._site.check.check import check
    from torchrs._site.survey.survey import Site, survey
    from torchrs._studies.comparison import Comparison, compare
    from torchrs._tracking.tracker import Tracker

__version__ = "0.6.0"

# The module that defines each public name. The imports above repeat it for type checkers and editors.
_HOMES = {
    "_base.errors": ["InputError"],
    "_estimator": ["Estimator"],
    "_files.calibration": ["Calibration"],
    "_files.estimates": ["load_estimate", "save_estimate"],
    "_files.measurements": ["load_measurements", "save_measurements"],
    "_files.positions": ["load_positions"],
    "_files.reader": ["open_snapshots"],
    "_files.sionna": ["from_sionna"],
    "_files.snapshots": ["load_snapshots", "save_snapshots"],
    "_frontends.initializers.grid": ["GridInitializer"],
    "_frontends.initializers.learned": ["LearnedInitializer"],
    "_frontends.initializers.rml": ["RMLInitializer"],
    "_frontends.initializers.start": ["Initializer", "Start"],
    "_model.bounds": ["Bounds", "bandwidth_regimes", "bounds"],
    "_model.losses": ["jml_loss", "ncp_loss", "rml_loss"],
    "_model.simulation": ["disturbance_covariance", "simulate", "transmit_power"],
    "_model.snapshots": ["Snapshots"],
    "_model.srs": ["srs_pilots"],
    "_model.walks": ["simulate_walks"],
    "_pipeline.measurements": ["locate"],
    "_pipeline.scatterer_map": ["ScattererMap"],
    "_planning.coverage": ["Coverage", "coverage"],
    "_planning.placing": ["place_stripes"],
    "_positioning.estimate": ["Estimate", "Source", "Status"],
    "_positioning.measurements": ["Measurements"],
    "_scene": ["Scene"],
    "_site.calibration.calibrate": ["calibrate"],
    "_site.check.check": ["check"],
    "_site.survey.survey": ["Site", "survey"],
    "_studies.comparison": ["Comparison", "compare"],
    "_tracking.tracker": ["Tracker"],
}
_SUBMODULES = ("paper", "plot", "train")

__all__ = [
    "Bounds",
    "Calibration",
    "Comparison",
    "Coverage",
    "Estimate",
    "Estimator",
    "GridInitializer",
    "Initializer",
    "InputError",
    "LearnedInitializer",
    "Measurements",
    "RMLInitializer",
    "ScattererMap",
    "Scene",
    "Site",
    "Snapshots",
    "Source",
    "Start",
    "Status",
    "Tracker",
    "bandwidth_regimes",
    "bounds",
    "calibrate",
    "check",
    "compare",
    "coverage",
    "disturbance_covariance",
    "from_sionna",
    "jml_loss",
    "load_estimate",
    "load_measurements",
    "load_positions",
    "load_snapshots",
    "locate",
    "ncp_loss",
    "open_snapshots",
    "place_stripes",
    "rml_loss",
    "save_estimate",
    "save_measurements",
    "save_snapshots",
    "simulate",
    "simulate_walks",
    "srs_pilots",
    "survey",
    "transmit_power",
]


def __getattr__(name: str) -> Any:
    """Import a public name when it is asked for (PEP 562)."""
    if name in _SUBMODULES:
        return importlib.import_module(f"torchrs.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchrs.{home}"), name)
    raise AttributeError(f"module 'torchrs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
