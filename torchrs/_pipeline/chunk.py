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

    band: Band
    observation: Observation
    request: Request
    resolves: bool  # false ends at the float solution
    prior: Prior | None = None  # a radio map's


@dataclass
class JointRows:
    """The rows of a chunk that the joint fit has read, as its polish needs them."""

    rows: Tensor  # [R]: their numbers in the chunk
    output: JointFitOutput  # the joint fit's, for those R rows
    request: Request  # with the first guesses, for all B rows


@dataclass
class Answer:
    """A chunk's reading, and where positioning puts its UEs."""

    reading: Reading
    cycle: Cycle | None  # None where the solution is the float one
    solution: Solution
    joint: JointRows | None
