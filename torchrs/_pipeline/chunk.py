"""What goes from stage to stage: a chunk of received snapshots, and the answer to it so far."""

from dataclasses import dataclass

from torch import Tensor

from torchrs._frontends.front_end import Request
from torchrs._frontends.joint_fit.measuring import JointFitOutput
from torchrs._frontends.radio_map.error_model import Prior
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.locator import Reading
from torchrs._positioning.report import Solution


@dataclass
class Chunk:
    """B snapshots as the receiver gives them, with all that is known of them beforehand."""

    band: Band  # the pilots and the subcarriers that the snapshots share
    observation: Observation  # the scaled and calibrated snapshots [B, N, M, K]
    request: Request  # first guesses or a predicted position, if there are any
    resolves: bool  # whether the carrier cycle is searched. If not, the answer is the float solution.
    prior: Prior | None = None  # a radio map's, on each UE's position


@dataclass
class JointRows:
    """The R rows of a chunk that the joint fit has read, as its final fit of the coherent cost needs them."""

    rows: Tensor  # [R]: their numbers in the chunk
    output: JointFitOutput  # the joint fit's, for those R rows
    request: Request  # with the first guesses, for all B rows


@dataclass
class Answer:
    """A chunk's reading, and where positioning puts its UEs."""

    reading: Reading  # the observables, the evidence and the diagnostics
    cycle: Cycle | None  # the likeliest one. None where the solution is the float one.
    solution: Solution  # the position, the clock and the phase offsets, with their covariances
    joint: JointRows | None  # None where no row is to be polished
