"""The unknowns of a survey, and the stages in which it fits them. `_site/model` has their equations.

Each of B snapshots has the UE's position, its clock offset and its carrier phase φ. Each of N stripes has a shift, a
rotation about the vertical, a cable (its delay in metres) and a phase θ. Each of S surfaces is a plane, and adds a
phase ψ to its reflection at each stripe.
"""

from dataclasses import dataclass, field

import numpy as np

from torchrs._site.least_squares import Array
from torchrs._site.model import SCALAR, BlockGroup, FreeBlocks, SiteBlock

# The columns of `SurveyState.walk`.
POSITION = slice(0, 3)  # holds m
CLOCK = 3  # holds m
UE_PHASE = 4  # holds rad
# The columns of `SurveyState.stripes`.
SHIFT = slice(0, 3)  # holds m
ROTATION = 3  # holds rad
CABLE = 4  # holds m
STRIPE_PHASE = 5  # holds rad
POSE = slice(0, 4)  # the shift and the rotation
STRIPE_UNKNOWNS = 6  # columns

# m or rad: the standard deviation of what has no prior. Chosen wide: it only settles what no measurement does.
FREE_STD = 30.0


@dataclass(frozen=True)
class SurveyState:
    """The values of all unknowns."""

    walk: Array  # [B, 5]: position, clock and φ
    stripes: Array  # [N, 6]: shift, rotation, cable and θ, against the scene that the snapshots were read in
    planes: Array = field(default_factory=lambda: np.zeros((0, 4)))  # [S, 4]: n and d of n · p + d = 0
    reflection_phases: Array = field(default_factory=lambda: np.zeros((0, 0)))  # ψ, [N, S] rad

    @property
    def position(self) -> Array:
        """The UE's positions, [B, 3] m."""
        return self.walk[:, POSITION]

    def free_blocks(self) -> FreeBlocks:
        """The Jacobian's columns for all of these unknowns, in the order of this state's arrays.

        A plane has only two unknowns: a shift, and a rotation about the vertical.
        """
        return FreeBlocks(
            BlockGroup(len(self.walk), {SiteBlock.POSITION: 3, SiteBlock.CLOCK: SCALAR, SiteBlock.UE_PHASE: SCALAR}),
            BlockGroup(
                len(self.stripes),
                {
                    SiteBlock.SHIFT: 3,
                    SiteBlock.ROTATION: SCALAR,
                    SiteBlock.CABLE: SCALAR,
                    SiteBlock.STRIPE_PHASE: SCALAR,
                },
            ),
            BlockGroup(len(self.planes), {SiteBlock.SURFACE: 2}),
            BlockGroup(self.reflection_phases.size, {SiteBlock.REFLECTION_PHASE: SCALAR}),
        )


@dataclass(frozen=True)
class SurveyStage:
    """Which phases a fit uses, beside the angles and delays."""

    lags: tuple[int, ...] = ()  # their changes over so many snapshots of a walk, which need no whole cycles
    uses_whole_phases: bool = False  # the phases themselves
    reflection_phase_std: float = FREE_STD  # rad: the prior of each ψ

    @property
    def uses_phases(self) -> bool:
        return self.uses_whole_phases or bool(self.lags)


ANGLES_AND_DELAYS = SurveyStage()
WHOLE_PHASES = SurveyStage(uses_whole_phases=True)
