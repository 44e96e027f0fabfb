"""The ways to combine the network and the joint fit. Each turns a chunk of snapshots into one reading.

reader                  the network reads    the joint fit takes         and gives
NetworkAlone            every row            no row
JointFitAlone           no row               every row                   the reading
NetworkThenJointFit     every row            every row                   the reading
ScreenedJointFit        every row            the screened rows           the reading, where it explains the snapshot
                                                                         or finds a scatterer
ScreenedScatterers      every row            the screened rows           only the scatterers

A `Reading` holds what each stripe sees of its line of sight, the evidence for positioning, and diagnostics. A row
passes the screen if the scene's paths explain it, if one more path stands out, or if the network's fit leaves over half
of its signal. A chunk's `request` holds what is known beforehand: first guesses (`start`), one guess to try before
those (`leading`), or a predicted position (`near`). With `near`, or if it asks for `lines_of_sight_only`, the
screen does not look for one more path.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import join, put, rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.start import Start, check_start, led_by
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.screening import JointFitScreen
from torchrs._frontends.network.front_end import NetworkFrontEnd, NetworkOutput
from torchrs._model.tables import Tables
from torchrs._pipeline.chunk import Chunk, JointRows
from torchrs._pipeline.graphs import GraphRunner
from torchrs._positioning.locator import Locator, Reading


class ChunkReader(Tables):
    """What all readers offer. `network` or `joint_fit` is None in a reader that does not use it."""

    def __init__(self, locator: Locator, network: NetworkFrontEnd | None, joint_fit: JointFitFrontEnd | None) -> None:
        super().__init__()
        self.locator = locator
        self.network = network
        self.joint_fit = joint_fit

    def forward(self, chunk: Chunk) -> tuple[Reading, JointRows | None]:
        """The reading of all rows, and the joint fit's output for the rows that it is to polish, if there are any."""
        raise NotImplementedError

    def residual_shares(self, chunk: Chunk) -> Tensor:
        """The share [B, N] of each stripe's energy that the first fit of the scene's paths leaves."""
        raise NotImplementedError

    def _by_joint_fit(self, chunk: Chunk, request: Request) -> tuple[Reading, JointRows]:
        """The joint fit's reading of every row, from the guesses in `request`."""
        assert self.joint_fit is not None
        output = self.joint_fit(chunk.band, chunk.observation, request)
        rows = torch.arange(len(chunk.observation), device=chunk.band.model.device)
        return self.locator.reading(output), JointRows(rows, output, request)


class JointFitAlone(ChunkReader):
    """An initializer's `search` gives the first guesses, and the joint fit takes every row."""

    joint_fit: JointFitFrontEnd

    def __init__(self, locator: Locator, search: Callable[..., Start], joint_fit: JointFitFrontEnd) -> None:
        super().__init__(locator, None, joint_fit)
        self.search = search

    def forward(self, chunk: Chunk) -> tuple[Reading, JointRows | None]:
        return self._by_joint_fit(chunk, self._with_guesses(chunk))

    def residual_shares(self, chunk: Chunk) -> Tensor:
        """The share [B, N] of each stripe's energy that the float solution leaves, without scatterers."""
        state, _ = self.joint_fit.float_solution(chunk.band, chunk.observation, self._with_guesses(chunk))
        return state.frame.residual_share(state.stripe_residual)

    def _with_guesses(self, chunk: Chunk) -> Request:
        """The chunk's request with first guesses: the caller's or the initializer's, after any leading one."""
        request = chunk.request
        if request.near is not None:  # a position that is given replaces the search
            return request
        start = request.start
        if start is None:
            with torch.no_grad():
                start = self.search(*chunk.band.for_search(chunk.observation))
            check_start(start, len(chunk.observation))
        if request.leading is not None:
            start = led_by(request.leading, start, separation=0.0)
        return replace(request, start=start)


class NetworkAlone(ChunkReader):
    """The network reads every row.

    With `graphs` it takes them in slices that are compiled by themselves. Without, it is part of its caller's graph.
    """

    network: NetworkFrontEnd

    def __init__(
        self,
        locator: Locator,
        network: NetworkFrontEnd,
        graphs: GraphRunner | None,
        joint_fit: JointFitFrontEnd | None = None,
    ) -> None:
        super().__init__(locator, network, joint_fit)
        self.graphs = graphs

    def forward(self, chunk: Chunk) -> tuple[Reading, JointRows | None]:
        return self.locator.reading(self._by_network(chunk)), None

    def residual_shares(self, chunk: Chunk) -> Tensor:
        return self.network(chunk.band, chunk.observation, chunk.request).diagnostics.residual_share

    def _by_network(self, chunk: Chunk) -> NetworkOutput:
        """The network's output for every row."""
        if self.graphs is None:
            return self.network(chunk.band, chunk.observation, chunk.request)
        outputs = []
        for first in range(0, len(chunk.observation), self.graphs.most_rows):
            rows = slice(first, first + self.graphs.most_rows)
            part = replace(chunk, observation=take(chunk.observation, rows), request=take(chunk.request, rows))
            outputs.append(self.graphs(NetworkFrontEnd.forward, self.network, part))
        return join(outputs)


class NetworkThenJointFit(NetworkAlone):
    """The network only gives the first guesses, and the joint fit takes every row."""

    def forward(self, chunk: Chunk) -> tuple[Reading, JointRows | None]:
        return self._by_joint_fit(chunk, replace(chunk.request, start=self._by_network(chunk).start))


class ScreenedJointFit(NetworkAlone):
    """The network reads every row, and the joint fit takes those that pass the `screen`."""

    joint_fit: JointFitFrontEnd

    def __init__(
        self,
        locator: Locator,
        network: NetworkFrontEnd,
        graphs: GraphRunner,
        joint_fit: JointFitFrontEnd,
        screen: JointFitScreen,
    ) -> None:
        super().__init__(locator, network, graphs, joint_fit)
        self.screen = screen

    def forward(self, chunk: Chunk) -> tuple[Reading, JointRows | None]:
        """The network's reading, with what the joint fit adds in the screened rows."""
        by_network = self._by_network(chunk)
        reading = self.locator.reading(by_network)
        request = replace(chunk.request, start=by_network.start)
        maps_scatterers = request.near is None and request.lines_of_sight_only is None
        rows = self.screen(chunk.band, by_network, maps_scatterers)
        if not len(rows):
            return reading, None
        output = self.joint_fit(chunk.band, take(chunk.observation, rows), take(request, rows))
        return self._merged(reading, JointRows(rows, output, request))

    def _merged(self, reading: Reading, joint: JointRows) -> tuple[Reading, JointRows | None]:
        """The joint fit's reading replaces the network's where it explains the snapshot or finds a scatterer."""
        better = rows_where(joint.output.diagnostics.explained | (joint.output.scatterer_count > 0))
        if not len(better):
            return reading, None
        joint = replace(joint, rows=joint.rows[better], output=take(joint.output, better))
        return put(reading, joint.rows, self.locator.reading(joint.output)), joint


class ScreenedScatterers(ScreenedJointFit):
    """For a site whose stripes may be misplaced: the network's reading stays, and the joint fit lists the scatterers.

    The joint fit would place the stripes by their noisy echoes, which costs millimetres under a generous tolerance.
    """

    def _merged(self, reading: Reading, joint: JointRows) -> tuple[Reading, JointRows | None]:
        """The network's reading, with the joint fit's scatterers in its rows."""
        listed = reading.diagnostics
        mapped = joint.output.diagnostics
        diagnostics = replace(
            listed,
            scatterers=listed.scatterers.index_copy(0, joint.rows, mapped.scatterers),
            scatterer_covariance=listed.scatterer_covariance.index_copy(0, joint.rows, mapped.scatterer_covariance),
        )
        return replace(reading, diagnostics=diagnostics), None
