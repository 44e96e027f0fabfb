"""The optional steps around the cycle search. `assembly` picks those that a scene and its options call for.

A preparation changes the chunk before it is read. A correction changes the reading before its cycle is searched. A
refinement changes the answer afterwards. Each function takes its part first, so that `functools.partial` binds it.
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
    """The chunk with a radio map's prior, whose position leads the first guesses.

    Where only the lines of sight are asked for they must speak for themselves, so the prior is only a guess.
    """
    prior = radio_map.prior(chunk.band, chunk.observation)
    request = replace(chunk.request, leading=radio_map.first_guess(chunk.band, chunk.observation, prior))
    return replace(chunk, request=request, prior=prior if request.unmapped is None else None)


def without_mapped_multipath(locator: Locator, chunk: Chunk, reading: Reading) -> Reading:
    """The reading less the phase errors that a survey has mapped."""
    return locator.without_mapped_multipath(reading)


def narrowed_by_map_prior(chunk: Chunk, reading: Reading) -> Reading:
    """The reading whose float solution is multiplied by the radio map's prior."""
    return reading if chunk.prior is None else narrowed(reading, chunk.prior)


def polished(joint_fit: JointFitFrontEnd, locator: Locator, chunk: Chunk, answer: Answer) -> Answer:
    """The answer in which the joint fit's rows have gone on to the minimum of the paper's coherent cost (JML)."""
    joint = answer.joint
    if joint is None or answer.cycle is None:
        return answer
    rows = slice(None) if len(joint.rows) == len(chunk.observation) else joint.rows  # a slice copies nothing
    evidence = take(answer.reading.evidence, rows)
    cycle = take(answer.cycle, rows)
    fixed = take(answer.solution, rows)
    with torch.no_grad():
        # A radio map's prior may have moved the float solution. The polish counts its move from the joint fit's own.
        shift = (evidence.position - joint.output.fit.parameters[:, :3])[:, : evidence.axes]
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
        move = evidence.move_to(solution.position[:, None])[..., 0]
        solution.cycle_probability = locator.cycle_probability(evidence, cycle, move)
    reading = replace(answer.reading, diagnostics=put(answer.reading.diagnostics, joint.rows, diagnostics))
    return replace(answer, reading=reading, solution=put(answer.solution, joint.rows, _with_gradient(solution, fixed)))


def _mapped_phase_bias(joint: JointRows, reading: Reading) -> Tensor:
    """What the corrections have taken out of the joint fit's phases, [R, N] rad."""
    assert reading.observables is not None
    return wrap(joint.output.observables.phase - reading.observables.phase[joint.rows])[..., 0].double()


def _with_gradient(solution: Solution, fixed: Solution) -> Solution:
    """The polished `solution` with the gradient of the `fixed` one, which it has left by far less than its error."""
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
    """The answer whose evidence and solution are sharpened by the walls' predicted echoes."""
    evidence, solution = reflections(
        chunk.band, chunk.observation, locator, answer.reading.evidence, answer.cycle, answer.solution, chunk.resolves
    )
    return replace(answer, reading=replace(answer.reading, evidence=evidence), solution=solution)


def with_map_echoes(radio_map: RadioMapStage, chunk: Chunk, answer: Answer) -> Answer:
    """The best of three answers: that of the lines of sight, of the radio map's network, and of its learned echoes."""
    if chunk.prior is None:
        return answer
    reading, solution = radio_map(
        chunk.band, chunk.observation, chunk.prior, answer.reading, answer.cycle, answer.solution
    )
    return replace(answer, reading=reading, solution=solution)
