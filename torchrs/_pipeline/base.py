"""What the pipelines for snapshots and for measurements share: taking any number of rows a chunk at a time."""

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

    most_scatterers = 0
    counts_scatterers = False
    differentiable = False
    has_radio_map = False
    fuses: bool | str = False  # a chunk is one compiled graph

    def __init__(self, locator: Locator, uses_phases: bool) -> None:
        super().__init__()
        self.locator = locator
        self.unknowns = locator.unknowns
        self.model = locator.model
        self.scene = self.model.scene
        self.coherent = locator.coherent
        self.steady_phases = uses_phases and extents.has_steady_phases(self.scene)
        self.wavenumber = float(locator.wavenumbers[0])
        self.stripe_phases = len(locator.wavenumbers) * len(self.scene.stripes)  # the evidence's P

    def chunk_size(self, has_covariance: bool = False) -> int:
        """The rows that are worked on at once."""
        raise NotImplementedError

    def dense_share(self) -> float:
        """The share of a line of sight's variance that comes from the scene's own dense multipath."""
        return self.model.disturbance.dense_share()

    def _located(
        self, y: Any, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """One chunk's valid rows, and their numbers in it."""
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
        """The valid rows, each located alone, and their numbers: a chunk at a time, for `rows` of `y` or for all.

        `covariance` and `request` have a row for each of `y`'s, and so may `pilots`. Without `resolve` an estimate may
        end at the float solution.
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
        parts = [(located.estimate, rows) for located, rows in self.chunks(y, pilots, **options)]
        return self.completed([estimate for estimate, _ in parts], [rows for _, rows in parts], len(y))

    def completed(self, parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
        """An estimate of `count` rows, with status 3 for those that are in none of the parts' `rows`."""
        device = self.model.device
        if sum(map(len, parts)) < count or not parts:
            no_rows = torch.zeros(0, dtype=torch.long, device=device)
            invalid_rows = rows_except(torch.cat([no_rows, *rows]), count)
            invalid = invalid_estimate(len(invalid_rows), len(self.scene.stripes), self.most_scatterers, device)
            if parts and parts[0].velocity is not None:
                invalid.velocity = invalid.position.clone()
            parts = [*parts, invalid]
            rows = [*rows, invalid_rows]
        estimate = join_estimates(parts, rows)
        if self.counts_scatterers and self.most_scatterers:
            estimate = with_scatterers(estimate, int(estimate.scatterer_count.max()) if count else 0)
        return estimate
