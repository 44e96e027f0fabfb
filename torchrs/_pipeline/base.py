"""What the pipelines for snapshots and for measurements share: taking any number of rows a chunk at a time.

A row is one snapshot, or one set of measurements. A row is valid if it can be located at all: one with only zeros, for
example, cannot. A subclass gives the `chunk_size`, and locates one chunk in `_located`. Its result, `Located`, holds
each row's evidence, diagnostics, solution and `Estimate`.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Rows, join, rows_except
from torchrs._base.errors import InputError
from torchrs._frontends.front_end import Located, Request
from torchrs._model.tables import Tables, full_precision
from torchrs._positioning.estimate import Estimate, invalid_estimate, join_estimates, with_scatterers
from torchrs._positioning.locator import Locator
from torchrs._scene import extents


class Pipeline(Tables):
    """The way from rows of data to located UEs. The estimator, the tracker, the survey and the check all use one.

    Without `uses_phases`, stripes are taken to share no phase whatever the scene says.
    """

    most_scatterers = 0  # that one row may get
    counts_scatterers = False  # whether each row's number of scatterers is estimated, and not given
    differentiable = False
    has_radio_map = False
    fuses: bool | str = False  # whether the network's path is compiled, or torch's mode for that

    def __init__(self, locator: Locator, uses_phases: bool) -> None:
        super().__init__()
        self.locator = locator
        self.unknowns = locator.unknowns
        self.model = locator.model
        self.scene = self.model.scene
        self.coherent = locator.coherent
        # Whether each stripe's phase offset, known or not, holds from one row to the next.
        self.steady_phases = uses_phases and extents.has_steady_phases(self.scene)
        self.wavenumber = float(locator.wavenumbers[0])  # rad/m, of the first carrier
        # P, the number of phases in a row's evidence: one for each stripe on each carrier.
        self.phase_count = len(locator.wavenumbers) * len(self.scene.stripes)

    def chunk_size(self, has_covariance: bool = False) -> int:
        """How many rows are worked on at once. A row that comes with a covariance of its own needs more memory."""
        raise NotImplementedError

    def dense_share(self) -> float:
        """The share of a line of sight's variance that comes from the scene's own dense multipath."""
        return self.model.disturbance.dense_share()

    def _located(
        self, y: Any, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """One chunk's valid rows, located, or None if it has none. Returns also their indices [R] in the chunk."""
        raise NotImplementedError

    def chunks(
        self,
        y: Rows,
        pilots: Tensor | None = None,
        rows: Tensor | None = None,
        *,
        covariance: Tensor | None = None,
        request: Request | None = None,
        resolve: bool = True,
        progress: Callable[[int], None] | None = None,
    ) -> Iterator[tuple[Located, Tensor]]:
        """Yield each chunk's valid rows, located one by one, with their indices [R] in `y`.

        Args:
            y: Snapshots, slots or observables, or a file of them. It need only have a length and take an index.
            pilots: Complex [K], or [B, K] with a row for each of `y`'s.
            rows: The indices of the rows to work on. By default all.
            covariance: Of each stripe's disturbance over the subcarriers, [B, N, K, K].
            request: What is known beforehand about each of `y`'s rows, such as first guesses.
            resolve: False lets an estimate end at the float solution.
            progress: Called after each chunk with the number of rows in it.
        """
        device = self.model.device
        size = self.chunk_size(covariance is not None)
        numbers = torch.arange(len(y), device=device) if rows is None else rows.to(device)
        request = Request() if request is None else request.to(device)
        for first in range(0, len(numbers), size):
            chunk = numbers[first : first + size]
            index = slice(first, first + len(chunk)) if rows is None else chunk.cpu()  # a file is read on the host
            chunk_pilots = pilots if pilots is None or pilots.ndim == 1 else pilots[index]
            chunk_covariance = None if covariance is None else covariance[index]
            chunk_request = request._map(lambda values, chunk=chunk: values[chunk])
            needs_gradient = self.differentiable and torch.is_grad_enabled() and getattr(y, "requires_grad", True)
            with nullcontext() if needs_gradient else torch.inference_mode(), full_precision(device):
                located, valid = self._located(y[index], chunk_pilots, chunk_covariance, chunk_request, resolve)
            if located is not None:
                yield located, chunk[valid]
            if progress:
                progress(len(chunk))

    def read(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> tuple[Located, Tensor]:
        """The valid rows of all `chunks` as one batch on the CPU, and their numbers."""
        parts = [(located.to("cpu"), rows.cpu()) for located, rows in self.chunks(y, pilots, **options)]
        if not parts:
            raise InputError("No snapshot is valid: each has a stray NaN, an infinity, or only zeros.")
        return join([located for located, _ in parts]), torch.cat([rows for _, rows in parts])

    def estimate(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> Estimate:
        """The estimates of all `chunks`, with a row for each of `y`'s."""
        parts = [(self.trimmed(located.estimate), rows) for located, rows in self.chunks(y, pilots, **options)]
        return self.completed([estimate for estimate, _ in parts], [rows for _, rows in parts], len(y))

    def trimmed(self, estimate: Estimate) -> Estimate:
        """The estimate with its axis of scatterers cut to the largest count, where they are counted.

        Each chunk is cut by itself, since the empty places would take most of a long file's memory.
        """
        if not (self.counts_scatterers and self.most_scatterers):
            return estimate
        return with_scatterers(estimate, int(estimate.scatterer_count.max()))

    def completed(self, parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
        """The `parts` joined into an estimate of `count` rows, each part at its indices in `rows`.

        A row that is in no part gets NaN and status 3, which means invalid.
        """
        device = self.model.device
        if sum(map(len, parts)) < count or not parts:
            no_rows = torch.zeros(0, dtype=torch.long, device=device)
            invalid_rows = rows_except(torch.cat([no_rows, *rows]), count)
            scatterers = 0 if self.counts_scatterers else self.most_scatterers
            invalid = invalid_estimate(len(invalid_rows), len(self.scene.stripes), scatterers, device)
            if parts and parts[0].velocity is not None:
                invalid.velocity = invalid.position.clone()  # NaN
            parts = [*parts, invalid]
            rows = [*rows, invalid_rows]
        return join_estimates(parts, rows)
