"""From snapshots and slots to estimates, whatever band each UE occupies.

The stages work on one set of subcarriers. So where a UE's channel is better taken on others than the scene's, a second
pipeline is built for those, and its results are brought back to the scene's band.

That happens in three cases. `Slots`, which several UEs share, are split into a channel for each UE. A wide band is
resampled to a few tones. A band with guards, which are empty columns at its edges, is trimmed for the network. The
`ChannelEstimator` does all three.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchrs._base.batch import Rows, join, take
from torchrs._base.errors import InputError
from torchrs._files.calibration import already_applied
from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator, Channels
from torchrs._frontends.channel_estimation.recording import Recording, common_subcarriers
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.tones import few_tones, is_wide, on_tones, whole_band
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.other_tones import follows_any_tones, for_tones
from torchrs._frontends.initializers.start import Start
from torchrs._model.disturbance import Disturbance
from torchrs._model.responses import Responses
from torchrs._model.tables import full_precision
from torchrs._pipeline.one_band import OneBandPipeline
from torchrs._pipeline.scene_band import in_scene_band
from torchrs._scene import SceneLike
from torchrs._scene.sections import Subcarriers

_CACHED_BANDS = 32  # pipelines for other subcarriers that are kept. 5G NR's pilots hop over 17 bands at most.


class SnapshotPipeline(OneBandPipeline):
    """The pipeline for snapshots and `Slots` on any band. Its arguments are `Estimator`'s."""

    def __init__(self, scene: SceneLike, *arguments: Any, **keywords: Any) -> None:
        super().__init__(scene, *arguments, **keywords)
        weights = self.receiver.weights  # [N, M]: a calibration's, with 0 for a dead antenna
        has_antenna = self.model.responses.has_antenna  # [N, M]: false for the padding of a smaller array
        # A radio map works only on the subcarriers that it was learned on: these tones, or else all columns.
        self.map_tones = None if self.radio_map is None else self.radio_map.tones
        has_map_on_all_columns = self.has_radio_map and not self.map_tones
        self.channel_estimator = ChannelEstimator(
            self.scene,
            has_antenna if weights is None else has_antenna & (weights > 0),
            self.receiver.correction,
            dtype=self.receiver.precision,
            subcarriers=self.scene.subcarriers if has_map_on_all_columns else self.map_tones,
            trims=self.network is not None,
        )
        # The paper's algorithm and double precision are references, so they keep all of a single UE's columns.
        is_exact = self.options.paper or self.options.precision == "double"
        may_resample = not is_exact and not self.has_radio_map and follows_any_tones(self.initializer)
        self.resamples = self.map_tones is not None or (may_resample and is_wide(self.scene))
        self._other_bands: dict[tuple[Subcarriers, torch.device], OneBandPipeline] = {}

    def rows(self, y: Rows, pilots: Tensor | None, has_covariance: bool = False) -> tuple[Rows, Tensor | None]:
        """The rows and pilots to work on. Snapshots on a wide band become `Slots`, which hold their own pilots.

        Snapshots that come with a covariance stay as they are, since it is one of all their columns.
        """
        if has_covariance and (isinstance(y, Slots) or self.map_tones is not None):
            raise InputError(
                "A covariance goes with single snapshots on the scene's own columns. Leave it out with several UEs in "
                "a slot, with repeated symbols, and with a radio map of a wide band."
            )
        if isinstance(y, Slots) or has_covariance or not self.resamples:
            return y, pilots
        return Slots.of(y, pilots, self.scene.shape[2]), None

    def chunks(
        self, y: Rows, pilots: Tensor | None = None, rows: Tensor | None = None, **options: Any
    ) -> Iterator[tuple[Located, Tensor]]:
        """Yield each chunk's valid rows, located, with their indices in `y`. `rows` picks some, and by default all.

        This is `Pipeline.chunks`, once a wide band's snapshots have become slots.
        """
        y, pilots = self.rows(y, pilots, options.get("covariance") is not None)
        return super().chunks(y, pilots, rows, **options)

    def chunk_size(self, has_covariance: bool = False) -> int:
        """The rows that are worked on at once. On a wide band, that depends on the tones that it is resampled to."""
        if has_covariance or not self.resamples:
            return super().chunk_size(has_covariance)
        return self._chunk_size_for(len(self._usual_tones.index_list), has_covariance=False)

    @property
    def _usual_tones(self) -> Subcarriers:
        """The tones that a UE which sends on the whole band is resampled to."""
        return self.map_tones or few_tones(self.scene, whole_band(self.scene))

    def dense_share(self) -> float:
        """The share of a line of sight's variance that is the scene's dense multipath, on the tones that are used."""
        if not self.resamples:
            return super().dense_share()
        scene = on_tones(self.scene, self._usual_tones)
        with torch.device("cpu"):
            return Disturbance(scene, Responses(scene)).dense_share()

    def _located(
        self, y: Tensor | Slots, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """The valid rows located, or None if there are none, and their indices in `y`.

        Snapshots go straight through the stages. Slots, and snapshots with empty edges, change their band first. The
        `request` is what is known of each row beforehand. Without `resolve`, an estimate may end at the float solution.
        """
        if not isinstance(y, Slots):
            # A part is a band, the valid snapshots that it serves, and their indices.
            parts = list(self.receiver.parts(y, pilots, covariance))
            if covariance is not None or not self._trims(any(band.has_guards for band, _, _ in parts)):
                return self._through_stages(parts, request, resolve)
            y = Slots.of(y, pilots, self.scene.shape[2])
        return self._located_by_band(y, request, resolve)

    def _located_by_band(self, slots: Slots, request: Request, resolve: bool) -> tuple[Located | None, Tensor]:
        """The valid rows, each located on its UE's own subcarriers and brought back to the scene's band.

        A resampled channel's `arrival` holds what its tones no longer show, such as its delay beyond their period.
        """
        parts = []
        rows = []
        for pipeline, channels in self.by_band(slots):
            band_request = take(request, channels.rows)
            located, valid = pipeline._located(
                channels.y, channels.common_pilots, covariance=None, request=band_request, resolve=resolve
            )
            if located is not None:
                arrival = None if channels.arrival is None else take(channels.arrival, valid)
                parts.append(in_scene_band(located, arrival, pipeline.model, self.locator))
                rows.append(channels.rows[valid])
        if not parts:
            return None, torch.zeros(0, dtype=torch.long, device=self.model.device)
        return join(parts, rows), torch.cat(rows).sort().values

    def _trims(self, has_guards: bool) -> bool:
        """Whether empty edges are cut off. They are for the network, unless a radio map needs all columns."""
        return has_guards and self.network is not None and not self.has_radio_map

    def by_band(self, slots: Slots) -> Iterator[tuple[OneBandPipeline, Channels]]:
        """The valid rows' channels, each part with the pipeline for its subcarriers and no larger than its chunks."""
        most_slots = self._rows_in_memory(self.scene.shape[2], has_covariance=False, further_floats=0)
        for subcarriers, channels in self.channel_estimator(slots, most_slots).items():
            pipeline = self.on_subcarriers(subcarriers)
            size = pipeline.chunk_size()
            for first in range(0, len(channels), size):
                yield pipeline, take(channels, slice(first, first + size))

    def on_subcarriers(self, subcarriers: Subcarriers) -> OneBandPipeline:
        """The pipeline for calibrated channels on other subcarriers, with the same options and networks.

        The last `_CACHED_BANDS` that were built on this device are kept.
        """
        device = self.model.device
        if (subcarriers, device) not in self._other_bands:
            on_device = [(key, pipeline) for key, pipeline in self._other_bands.items() if key[1] == device]
            latest = dict(on_device[1 - _CACHED_BANDS :])
            self._other_bands = latest | {(subcarriers, device): self._built_for(subcarriers)}
        return self._other_bands[subcarriers, device]

    def on_common_band(self, y: Rows, pilots: Tensor | None) -> tuple[OneBandPipeline, Rows, Tensor | None]:
        """All rows on one set of subcarriers, with the pipeline for those, for a job that takes them together."""
        slots, pilots = self.rows(y, pilots)
        if not isinstance(slots, Slots) or not len(slots):
            return self, y, pilots
        with torch.device("cpu"):
            subcarriers = self.channel_estimator.subcarriers or common_subcarriers(self.scene, slots)
        with full_precision(self.model.device):
            recording = Recording.of(self.channel_estimator.on(subcarriers), slots)
        return self.on_subcarriers(subcarriers), recording.y, recording.pilots

    def _built_for(self, subcarriers: Subcarriers) -> OneBandPipeline:
        """A new pipeline for these subcarriers. Its tables must outlive any inference mode that the caller is in.

        It has the caller's options, with the initializer set up for these subcarriers. The channels are corrected
        already, so its calibration corrects nothing, but keeps the antennas' weights, the map and the usual misfit.
        """
        scene = on_tones(self.scene, subcarriers)
        options = self.asked_options
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            options = replace(
                options,
                init=options.init if options.init in ("auto", "grid", "rml") else for_tones(self.initializer, scene),
                checkpoint=None,
                calibration=self.calibration and already_applied(self.calibration, scene),
                refinement="paper" if options.paper else options.refinement,
            )
            pipeline = OneBandPipeline(scene, **{field.name: getattr(options, field.name) for field in fields(options)})
            pipeline.continue_from(self)  # takes over the general network, and the wide band's detection threshold
            return pipeline.to(self.model.device)

    def residual_shares(self, y: Tensor) -> Tensor:
        """The share [B, N] of each stripe's energy that a fit leaves, on the CPU. NaN if it is missing or invalid.

        If the tones hold the share w of the energy, and the fit leaves the share ρ of that, the result is 1 − w (1 −
        ρ).
        """
        outermost_columns = self.model.responses.wavenumbers.cpu().argsort()[[0, -1]]
        has_guards = not bool(y[..., outermost_columns].any((1, 2)).all())
        if not self.resamples and not self._trims(has_guards):
            return super().residual_shares(y)
        shares = torch.full(y.shape[:2], torch.nan, dtype=torch.float64)
        with torch.inference_mode(), full_precision(self.model.device):
            for pipeline, channels in self.by_band(Slots.of(y, pilots=None, columns=self.scene.shape[2])):
                in_window = 1.0 if channels.arrival is None else channels.arrival.energy_share.cpu()
                shares[channels.rows.cpu()] = 1 - in_window * (1 - pipeline.residual_shares(channels.y))
        return shares

    def guess(self, y: Tensor | Slots, pilots: Tensor | None) -> Start:
        """The initializer's guesses for valid rows. A clock offset holds modulo the period of the row's tones."""
        slots, pilots = self.rows(y, pilots)
        if not isinstance(slots, Slots):
            return super().guess(cast(Tensor, slots), pilots)
        starts = []
        rows = []
        for pipeline, channels in self.by_band(slots):
            starts.append(pipeline.guess(channels.y, channels.common_pilots))
            rows.append(channels.rows)
        return join(starts, rows)
