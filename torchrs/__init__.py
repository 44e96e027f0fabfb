"""Carrier-phase positioning, synchronisation and mapping with radio stripes, in batched PyTorch.

Public are the names in `__all__`, `torchrs.paper` and `torchrs.train`. They load on first use, so
that the command line starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrs._bounds import Bounds, bandwidth_regimes, bounds
    from torchrs._calibration import Calibration, calibrate
    from torchrs._errors import InputError
    from torchrs._estimation.fine_grid import RMLInitializer
    from torchrs._estimation.grid import GridInitializer
    from torchrs._estimation.result import Estimate, Status
    from torchrs._estimation.start import Initializer, Start
    from torchrs._estimator import Estimator
    from torchrs._files.estimates import load_estimate, save_estimate
    from torchrs._files.sionna import from_sionna
    from torchrs._files.snapshots import load_snapshots, save_snapshots
    from torchrs._learned.initializer import LearnedInitializer
    from torchrs._losses import jml_loss, ncp_loss, rml_loss
    from torchrs._scene import Scene
    from torchrs._simulation import disturbance_covariance, simulate, transmit_power
    from torchrs._snapshots import Snapshots

__version__ = "0.1.0"

_HOMES = {
    "_bounds": ["Bounds", "bandwidth_regimes", "bounds"],
    "_calibration": ["Calibration", "calibrate"],
    "_errors": ["InputError"],
    "_estimation.grid": ["GridInitializer"],
    "_estimation.fine_grid": ["RMLInitializer"],
    "_estimation.result": ["Estimate", "Status"],
    "_estimation.start": ["Initializer", "Start"],
    "_estimator": ["Estimator"],
    "_files.estimates": ["load_estimate", "save_estimate"],
    "_files.sionna": ["from_sionna"],
    "_files.snapshots": ["load_snapshots", "save_snapshots"],
    "_learned.initializer": ["LearnedInitializer"],
    "_losses": ["jml_loss", "ncp_loss", "rml_loss"],
    "_scene": ["Scene"],
    "_simulation": ["disturbance_covariance", "simulate", "transmit_power"],
    "_snapshots": ["Snapshots"],
}

__all__ = [
    "Bounds",
    "Calibration",
    "Estimate",
    "Estimator",
    "GridInitializer",
    "Initializer",
    "InputError",
    "LearnedInitializer",
    "RMLInitializer",
    "Scene",
    "Snapshots",
    "Start",
    "Status",
    "bandwidth_regimes",
    "bounds",
    "calibrate",
    "disturbance_covariance",
    "from_sionna",
    "jml_loss",
    "load_estimate",
    "load_snapshots",
    "ncp_loss",
    "rml_loss",
    "save_estimate",
    "save_snapshots",
    "simulate",
    "transmit_power",
]


def __getattr__(name: str) -> Any:
    if name in ("paper", "train"):
        return importlib.import_module(f"torchrs.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchrs.{home}"), name)
    raise AttributeError(f"module 'torchrs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "paper", "train"]
