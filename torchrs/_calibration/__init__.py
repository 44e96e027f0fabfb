"""Antenna phases and cable delays: learning them, storing them, and taking them out of snapshots."""

from torchrs._calibration.calibration import Calibration
from torchrs._calibration.learning import calibrate

__all__ = ["Calibration", "calibrate"]
