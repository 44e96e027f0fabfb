"""How strong the UE's signal is at each position, from a given SDNR or from its transmit power."""

import math
import numbers
from dataclasses import dataclass

import scipy.constants
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.simulation import transmit_power
from torchrs._scene import Scene

_TEMPERATURE = 290.0  # K, at which a noise figure is defined
# The ranges of the arguments, in their own units. They only refuse what is surely a mistake.
_RANGES = {"power_dbm": (-200, 100), "noise_figure_db": (0, 100), "blocked": (0, 1)}


@dataclass(frozen=True)
class LinkBudget:
    """The UE's strength, as either `sdnr_db` or `power_dbm`, and the probability that a line of sight is blocked."""

    sdnr_db: Values | None
    power_dbm: float | None
    noise_figure_db: float
    blocked: float

    def __post_init__(self) -> None:
        if (self.sdnr_db is None) == (self.power_dbm is None):
            how_many = "only one" if self.power_dbm is not None else "one"
            raise InputError(f"Give {how_many} of sdnr_db (--sdnr-db) and the UE's power_dbm (--power-dbm).")
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and low <= float(value) <= high):
                raise InputError(f"{name} must be a number from {low} to {high}, not {value!r}.")

    def sdnr_at(self, scene: Scene, position: Tensor) -> Tensor:
        """The SDNR [P] dB at each `position` [P, 3] m.

        From the UE's power it is (power / k T B F) / ρ₀. B is the width of the subcarriers in use, and F the noise
        figure. `transmit_power` gives ρ₀, the ratio of transmit power to noise power that makes the SDNR 0 dB there.
        """
        if self.power_dbm is None:
            sdnr_db = arguments.decibels(self.sdnr_db, position.device)
            (at_each_position,) = arguments.same_batch(len(position), sdnr_db=sdnr_db)
            return at_each_position
        thermal_noise_w = scipy.constants.k * _TEMPERATURE * scene.shape[2] * scene.subcarriers.spacing_hz
        power_dbw = self.power_dbm - 30
        power_over_noise_db = power_dbw - 10 * math.log10(thermal_noise_w) - self.noise_figure_db
        return power_over_noise_db - 10 * transmit_power(scene, position, sdnr_db=0.0).log10()
