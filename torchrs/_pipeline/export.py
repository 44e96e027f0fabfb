"""The general network's path as a `torch.export` program, which runs without torchrs.

An exported program may have no shape and no branch that depends on the data. `_FixedShapes` is the path in that form,
and `RealGraph` traces it into real arithmetic, which torch can compile ahead of time.
"""

import copy
from dataclasses import fields, replace

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import choose
from torchrs._base.errors import InputError
from torchrs._frontends.front_end import Request
from torchrs._frontends.receiver.observation import Observation, observe
from torchrs._model import arguments
from torchrs._model.tables import full_precision
from torchrs._pipeline.graphs import GraphRunner
from torchrs._pipeline.readers import NetworkAlone
from torchrs._pipeline.real_graph import RealGraph
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._pipeline.stages import OptionalSteps, Stages
from torchrs._positioning.estimate import invalid_estimate


class _FixedShapes(torch.nn.Module):
    """The network's path with no shape that depends on the data.

    An invalid snapshot is not dropped: a stand-in goes through, and its result is replaced.

    The band has two patterns of pilots: all columns, and all but the one at the carrier, which leakage often spoils.
    """

    def __init__(self, pipeline: SnapshotPipeline) -> None:
        super().__init__()
        pilots = arguments.unit_pilots(pipeline.scene, pilots=None, device=pipeline.model.device)
        self.pipeline = pipeline
        # [K]: true for the DC column, the one at the carrier, unless it is the only one.
        self.is_dc = (pipeline.model.responses.wavenumbers == 0) & (len(pilots) > 1)
        self.has_dc = bool(self.is_dc.any())
        self.band = pipeline.receiver.band(pilots, torch.stack([pilots, pilots * ~self.is_dc]) if self.has_dc else None)
        assert pipeline.network is not None
        network = copy.copy(pipeline.network)
        network.fixed = True  # it then issues the same operations for any snapshot
        reader = NetworkAlone(pipeline.locator, network, graphs=None)
        self.stages = Stages(pipeline.locator, pipeline.initializer, reader, GraphRunner(), OptionalSteps())

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        """The estimate's tensors by name, for snapshots [B, N, M, K]."""
        receiver = self.pipeline.receiver
        model = self.pipeline.model
        observation, _, is_valid = observe(
            model, y, pilots=None, dtype=receiver.precision, correction=receiver.correction, weights=receiver.weights
        )
        is_valid = is_valid & (observation.columns | self.is_dc).all(-1)  # no column but the DC one may be missing
        stand_in = Observation.complete(torch.ones_like(observation.y))
        observation = choose(is_valid, observation, stand_in)
        if self.has_dc:  # pattern 1 is the one without the DC column
            observation = replace(observation, pattern=(~observation.columns.all(-1)).long())
        estimate = self.stages.locate(self.band, observation, Request(), resolve=True).estimate
        estimate = choose(is_valid, estimate, invalid_estimate(len(y), model.shape[0], scatterers=0, device=y.device))
        arrays = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
        return {name: values for name, values in arrays.items() if values is not None}


def exported(pipeline: SnapshotPipeline, batch_size: int) -> torch.export.ExportedProgram:
    """The program for batches of `batch_size` snapshots."""
    graph, y = real_graph(pipeline, batch_size)
    with torch.no_grad(), full_precision(y.device):
        return torch.export.export(graph, (y,))


def real_graph(pipeline: SnapshotPipeline, batch_size: int) -> tuple[RealGraph, Tensor]:
    """The path in real arithmetic, and an input of its shape."""
    batch_size = limits.check_count("batch_size", batch_size, 1, limits.SNAPSHOTS)
    reason = _without_fixed_shapes(pipeline)
    if reason:
        raise InputError(f"Only a path with fixed shapes can be exported, and {reason}.")
    y = torch.ones(batch_size, *pipeline.scene.shape, dtype=torch.complex64, device=pipeline.model.device)
    with torch.no_grad(), full_precision(y.device):
        return RealGraph(_FixedShapes(pipeline), y), y


def _without_fixed_shapes(pipeline: SnapshotPipeline) -> str | None:
    """Why the pipeline's shapes depend on the data, with the remedy. None if they do not."""
    if pipeline.has_radio_map:
        return 'a radio map fits its echoes until they converge. Give init="general", without the map'
    if pipeline.scene.reflections == "predicted":
        return "'reflections: predicted' iterates until it converges. Give 'reflections: free'"
    if pipeline.network is None:
        return 'the joint fit iterates until it converges. Give init="general", in a scene that its network suits'
    if pipeline.most_scatterers:
        return "the search for scatterers takes as many rounds as it finds. Give scatterers=0"
    if pipeline.locator.multipath is not None:
        return "a survey's multipath map looks up as many points as lie near. Use a calibration without one"
    return None
