"""The optional steps around the cycle search. `assembly` picks those that a scene and its options call for.

    preparation    (chunk) → chunk               before the chunk is read
    correction     (chunk, reading) → reading    before the cycle is searched
    refinement     (chunk, answer) → answer      after the search

A step that needs a module, such as the radio map, takes it as its first argument, and `functools.partial` binds that. A
reading holds the evidence: the float solution and the phases. An answer adds the likeliest cycle and the solution.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import put, take
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.radio_map.stage import RadioMapStage, narrowed
from torchrs._frontends.reflections.predicted import PredictedReflections
from torchrs._model.responses import wrap
from torchrs._pipeline.chunk import Answer, Chunk, JointRows
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.report import Solution


def with_map_prior(radio_map: RadioMapStage, chunk: Chunk) -> Chunk:
    """The chunk with a radio map's prior on each position, whose best guess is tried before the initializer's.

    A request for `lines_of_sight_only` gets the guess but not the prior, so that they speak for themselves.
    """
    prior = radio_map.prior(chunk.band, chunk.observation)
    request = replace(chunk.request, leading=radio_map.first_guess(chunk.band, chunk.observation, prior))
    return replace(chunk, request=request, prior=prior if request.lines_of_sight_only is None else None)


def without_mapped_multipath(locator: Locator, chunk: Chunk, reading: Reading) -> Reading:
    """The reading less the phase errors that a survey has mapped."""
    return locator.without_mapped_multipath(reading)


def narrowed_by_map_prior(chunk: Chunk, reading: Reading) -> Reading:
    """The reading whose float solution is multiplied by the radio map's prior."""
    return reading if chunk.prior is None else narrowed(reading, chunk.prior)


def polished(joint_fit: JointFitFrontEnd, locator: Locator, chunk: Chunk, answer: Answer) -> Answer:
    """The answer in which the joint fit's rows have gone on to the minimum of the paper's coherent cost (JML).

    The descent starts from the `fixed` solution, which is the cycle search's. The probability of the cycle is then
    taken at the polished position.
    """
    joint = answer.joint
    if joint is None or answer.cycle is None:
        return answer
    rows = slice(None) if len(joint.rows) == len(chunk.observation) else joint.rows  # a slice copies nothing
    evidence = take(answer.reading.evidence, rows)
    cycle = take(answer.cycle, rows)
    fixed = take(answer.solution, rows)
    with torch.no_grad():
        # A cycle's `move` counts from the evidence's float solution, which a radio map's prior may have shifted. The
        # polish needs it from the joint fit's float solution.
        joint_fit_position = joint.output.fit.parameters[:, :3]
        shift = (evidence.position - joint_fit_position)[:, : evidence.axes]
        from_joint_fit = replace(cycle, move=cycle.move + shift)
        solution, diagnostics = joint_fit.polish(
            chunk.band,
            take(chunk.observation, rows),
            take(joint.request, rows),
            joint.output,
            from_joint_fit,
            _mapped_phase_bias(joint, answer.reading),
            fixed,
        )
        move = evidence.move_to(solution.position[:, None])[..., 0]  # [R, D] m: to each row's one position
        solution.cycle_probability = locator.cycle_probability(evidence, cycle, move)
    reading = replace(answer.reading, diagnostics=put(answer.reading.diagnostics, joint.rows, diagnostics))
    return replace(answer, reading=reading, solution=put(answer.solution, joint.rows, _with_gradient(solution, fixed)))


def _mapped_phase_bias(joint: JointRows, reading: Reading) -> Tensor:
    """What the corrections have taken out of the phases on the one carrier, [R, N] rad, in the joint fit's R rows."""
    assert reading.observables is not None
    return wrap(joint.output.observables.phase - reading.observables.phase[joint.rows])[..., 0].double()


def _with_gradient(solution: Solution, fixed: Solution) -> Solution:
    """The values of the polished `solution`, with the gradient of the cycle search's `fixed` one.

    The polish has no gradient of its own, and moves the solution by far less than its error. Each x − x.detach() is
    zero, but carries the gradient of x.
    """
    if not fixed.position.requires_grad:
        return solution
    return replace(
        solution,
        position=solution.position + (fixed.position - fixed.position.detach()),
        clock=solution.clock + (fixed.clock - fixed.clock.detach()),
        phases=solution.phases + (fixed.phases - fixed.phases.detach()),
    )


def with_predicted_reflections(
    reflections: PredictedReflections, locator: Locator, chunk: Chunk, answer: Answer
) -> Answer:
    """The answer whose evidence and solution are sharpened by the walls' predicted echoes.

    `chunk.resolves` is false where the cycle is not searched, and the answer is the float solution.
    """
    evidence, solution = reflections(
        chunk.band, chunk.observation, locator, answer.reading.evidence, answer.cycle, answer.solution, chunk.resolves
    )
    return replace(answer, reading=replace(answer.reading, evidence=evidence), solution=solution)


def with_map_echoes(radio_map: RadioMapStage, chunk: Chunk, answer: Answer) -> Answer:
    """The best of three answers: that of the lines of sight, of the radio map's network, and of its learned echoes.

    The network's replaces the first where it knows the position and the float solution is probably not the UE's. The
    echoes' replaces either where it has the higher confidence.
    """
    if chunk.prior is None:
        return answer
    reading, solution = radio_map(
        chunk.band, chunk.observation, chunk.prior, answer.reading, answer.cycle, answer.solution
    )
    return replace(answer, reading=reading, solution=solution)
