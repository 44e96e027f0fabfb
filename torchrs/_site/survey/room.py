"""A survey's last stage: find the room's surfaces, then adjust them together with the stripes and the walk."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import limits
from torchrs._files.calibration import Calibration, hardware
from torchrs._frontends.initializers.aiming import with_stripe_delays
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._frontends.reflections.echoes import LEVEL, UPRIGHT, Echoes
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, layout
from torchrs._scene.moving import planes_of, with_planes
from torchrs._site.least_squares import Array
from torchrs._site.mapping import surfaces
from torchrs._site.mapping.aperture import Aperture
from torchrs._site.mapping.planes import Hangings, Mirror
from torchrs._site.mapping.points import fixed_scatterers
from torchrs._site.survey.adjustment import CABLE, LASTING, Adjustment, Stage, State
from torchrs._site.survey.deviations import levelled
from torchrs._site.survey.reflections import Placings, Reflections, moved_planes, placings, tilt_of
from torchrs._site.survey.surveyor import Surveyor

_APERTURE = 384
_BLOCK = 16  # snapshots that are searched, in blocks from all over a longer walk
_APART = 0.5  # wavelengths of travel between them
_STRIDE = 4.0  # wavelengths: UEs that lie further apart form no aperture that can be searched
_CHUNK = 512
_ROUNDS = {2: 3, 3: 6}  # of measuring the reflections and adjusting to them. An unknown height settles slowly.
_PSI = 0.15  # rad: how far a real reflection's phase may be from Fresnel's, for one stripe
_HEARD = 0.3  # the least correlation with its prediction of a surface that is reported
_FINITE_HEARD = 0.42  # likewise for a vertical one that was found: it was judged only where it seemed to reflect
_PLACED = 0.1 / 3  # m: the largest deviation of a surface that was found and is kept, so that it lies within 10 cm
_CLEARLY = 1.03  # times as well. The mimic of a floor or a ceiling reaches 0.94 of the truth's score.
_UNPREDICTED = 0.01  # the predictability of a surface that is heard, but with the opposite sign
_LEAST_SNR = 20.0  # of its summed reflections


@dataclass
class _Site:
    """The surveyor's site with a state's corrections, and the walk in it."""

    scene: Scene
    calibration: Calibration
    surveyor: Surveyor
    place: Tensor  # [B, 4] m: position and clock
    clear: Tensor  # [B, N]

    @classmethod
    def of(cls, surveyor: Surveyor, adjustment: Adjustment, state: State) -> "_Site":
        place = torch.tensor(state.walk[:, :4] + [0, 0, 0, state.site[:, CABLE].mean()])
        return cls(*surveyor.with_state(state), surveyor, place, adjustment.reading.evidence.line_of_sight)

    def received(self, scene: Scene, parts: list[NDArray]) -> Iterator[tuple[Band, Observation, Tensor, Tensor]]:
        """Some of the walk's rows at a time, with their parameters and lines of sight."""
        model = SignalModel(
            scene.replace(tolerance=None, reflections="predicted" if layout.surfaces(scene) else "free")
        )
        receiver = Receiver(model, torch.complex64, *hardware(self.calibration, scene, False))
        for rows in parts:
            band, observation, _ = receiver(*self.surveyor.walk.part(self.surveyor.rows[rows]))
            x = band.unknowns.vector(self.place[rows, :3], self.place[rows, 3])
            yield (
                band,
                observation,
                with_stripe_delays(band, observation, x) if scene.sync == "none" else x,
                self.clear[rows],
            )

    def aperture(self, scene: Scene) -> Aperture:
        travel = self.place[:, :3].diff(dim=0, prepend=self.place[:1, :3]).norm(dim=-1).cumsum(0).numpy()
        rows = np.unique(travel // (_APART * scene.wavelength), return_index=True)[1]
        if len(rows) > _APERTURE:
            starts = np.linspace(0, len(rows) - _BLOCK, _APERTURE // _BLOCK).astype(int)
            rows = rows[(starts[:, None] + np.arange(_BLOCK)).ravel()]
        return Aperture(*next(self.received(scene, [rows])))


def map_room(surveyor: Surveyor, adjustment: Adjustment, state: State, stage: Stage) -> tuple[Adjustment, State, Stage]:
    """Weak surfaces show only once the strong ones have sharpened the walk, so it searches twice."""
    for first in (True, False):
        site = _Site.of(surveyor, adjustment, state)
        scene = _with_surfaces(site, first)
        if not layout.surfaces(scene) or (not first and scene == site.scene):
            break
        surveyor.apply(state)
        surveyor.scene = scene
        adjustment, state = surveyor.look(state.walk[:, :3], {})
        state = adjustment.best_solution(state, stage, iterations=8, warm_up=3)
        state = _adjusted(surveyor, adjustment, state, stage)
    return adjustment, state, replace(stage, psi=_PSI)


def _with_surfaces(site: _Site, correct: bool) -> Scene:
    scene = _confirmed(site.scene, site.surveyor.given)
    if correct and layout.surfaces(scene):
        bare = scene.replace(walls=[], room=None, region=scene.region)
        planes = surfaces.corrected(site.aperture(bare), scene.replace(tolerance=site.surveyor.given.tolerance))
        scene = with_planes(scene, planes, [0.0] * len(planes))
    for find in (functools.partial(surfaces.level_surfaces, sharp=not correct), surfaces.upright_surfaces):
        found = [wall | {"predictability": 0.0} for wall in find(site.aperture(scene))]
        scene = scene.replace(walls=[*scene.to_dict()["walls"], *found][: limits.WALLS])
    return scene


def _confirmed(scene: Scene, given: Scene) -> Scene:
    """Without the surfaces that were found, and whose reflections then did not follow their prediction."""
    walls = scene.to_dict()["walls"]
    return scene.replace(
        walls=[
            wall
            for i, wall in enumerate(walls)
            if i < len(given.walls) or wall["predictability"] > _FINITE_HEARD * ("ends" in wall)
        ]
    )


def _adjusted(surveyor: Surveyor, adjustment: Adjustment, state: State, stage: Stage) -> State:
    """First with a free phase for each stripe and surface, which needs no whole turns. Then without."""
    planes = planes_of(surveyor.scene)
    direct = adjustment.phase
    state = replace(state, planes=planes, psi=np.zeros((adjustment.stripes, len(planes))))
    below = surfaces.level_of(surveyor.given, 1, float(np.median(state.walk[:, 2])))
    floor = None if below is None else -planes_of(surveyor.given)[below, 3]
    for free in [True] + [False] * _ROUNDS[adjustment.reading.evidence.axes]:
        site = _Site.of(surveyor, adjustment, state)
        reflections, bias = _measured(site, adjustment, state)
        if free:
            psi = np.angle(reflections.terms(reflections.excess, 0).sum(0))
        else:
            if (
                adjustment.reading.evidence.axes == 3
            ):  # a carried UE's walk is not level, and does not show the vertical
                slope = tilt_of(reflections, adjustment.images(state), adjustment.wavenumber, state.planes)
                state = levelled(state, adjustment.centres, slope)
            turned = _turned(site, adjustment, state, reflections)
            reflections.ratio = np.where(turned, -reflections.ratio, reflections.ratio)
            steps = [one.best() for one in _placings(site, adjustment, state, reflections, floor)]
            psi = 0 * state.psi
            trial = replace(state, planes=moved_planes(state.planes, adjustment.centres.mean(0), np.array(steps)))
            heard = _correlation(reflections, adjustment, trial, True) > 0
            state = replace(state, planes=np.where(heard[:, None], trial.planes, state.planes))
            reflections.snr = reflections.snr * heard
        adjustment.reflections = reflections
        adjustment.phase = direct + bias
        before = state.planes
        state = adjustment.solve(replace(state, psi=psi), stage if free else replace(stage, psi=_PSI), iterations=6)
        if not free:
            usual = np.where(turned, _UNPREDICTED, np.where(abs(state.planes[:, 2]) > 0.9, LEVEL, UPRIGHT))
            shares = np.minimum(_correlation(reflections, adjustment, state), usual).round(2)
            surveyor.scene = with_planes(surveyor.scene, planes, shares.tolist())
        else:
            state = replace(state, planes=before)
    return state


def _turned(site: _Site, adjustment: Adjustment, state: State, reflections: Reflections) -> NDArray:
    """The level surfaces [S] that reflect with the opposite sign, as for other antennas and in the paper's model.

    A move by half a cycle nearly mimics that. The sign is taken as turned where it fits clearly better.
    """
    scores = [one.score for one in _placings(site, adjustment, state, reflections)]
    upright, turned = (np.array([float((sign * score).max()) for score in scores]) for sign in (1, -1))
    return (abs(state.planes[:, 2]) > 0.999) & (turned > _CLEARLY * upright)


def _placings(
    site: _Site, adjustment: Adjustment, state: State, reflections: Reflections, floor: float | None = None
) -> list[Placings]:
    hangings = Hangings.of(SignalModel(site.scene).geometry, site.place[:, :3], site.clear)
    images = adjustment.images(state)
    pivot = adjustment.centres.mean(0)
    return placings(reflections, images, adjustment.wavenumber, state.planes, pivot, hangings, floor)


def _slips(site: _Site, adjustment: Adjustment, state: State) -> list[float]:
    """Each surface's deviation in metres from the cycles that it may have slipped."""
    if adjustment.reflections is None:
        return []
    shares = [surface.wall.predictability or 0 for surface in layout.surfaces(site.scene)]
    each = _placings(site, adjustment, state, adjustment.reflections)
    return [one.deviation(LASTING * share) for one, share in zip(each, shares, strict=True)]


def _placed(scene: Scene, found: range, slips: list[float]) -> Scene:
    """With no prediction from the upright ones among the `found` walls that may have slipped far."""
    walls = scene.to_dict()["walls"]
    for number in found:
        if slips and "ends" in walls[number] and slips[number] > _PLACED:
            walls[number]["predictability"] = 0.0
    return scene.replace(walls=walls)


def _measured(site: _Site, adjustment: Adjustment, state: State) -> tuple[Reflections, Array]:
    """And what they do to each line of sight's phase, [B, N] rad."""
    parts = []
    count = len(state.planes)
    for band, observation, x, clear in site.received(
        site.scene, np.array_split(np.arange(len(site.place)), -(-len(site.place) // _CHUNK))
    ):
        echoes = Echoes.at(band, observation, x, clear)
        numbers = band.model.geometry.wall_numbers
        (ratio, snr) = echoes.singly()
        terms = echoes.terms(x[:, None, : band.unknowns.axes])
        by_surface = torch.nn.functional.one_hot(numbers, count + 1)[..., 1:]
        tables = [torch.einsum("bnl,nls->bns", values, by_surface.to(values.dtype)) for values in (ratio, snr)]
        parts.append([*tables, (terms.chance * terms.bias)[..., 0]])
    ratios, snrs, bias = (torch.cat(values).numpy() for values in zip(*parts, strict=True))
    return Reflections(ratios, snrs * adjustment.clear[..., None], adjustment.images(state).excess), bias


def _correlation(reflections: Reflections, adjustment: Adjustment, state: State, free: bool = False) -> Array:
    """κ [S]: the regression of each surface's gains on their predictions; 0 where it is too weak to tell.

    `free` allows each stripe a phase of its own.
    """
    each = reflections.terms(adjustment.images(state).excess, adjustment.wavenumber).sum(0)
    total = (abs(each) if free else each.real).sum(0)
    share = total / (reflections.snr.sum((0, 1)) + 1e-9)
    return np.where((share > _HEARD) & (share * total > _LEAST_SNR), share, 0)


def described(
    surveyor: Surveyor, adjustment: Adjustment, state: State, draws: Array, range_deviation: float
) -> tuple[Scene, dict[str, Any], tuple[Tensor, Tensor] | None]:
    """The scene without what was found and then not confirmed, `Site.surfaces`, and a walk's `fixed_scatterers`.

    `draws` [·, S, 4] are errors of the planes, and `range_deviation` m is what remains of the stripes' places.
    """
    site = _Site.of(surveyor, adjustment, state)
    report = no_surfaces()
    slips = _slips(site, adjustment, state)
    found = range(len(surveyor.given.walls), len(site.scene.walls))
    scene = _placed(site.scene, found, slips)
    listed = layout.surfaces(scene)
    least = [_FINITE_HEARD * (number in found and surface.edge is not None) for number, surface in enumerate(listed)]
    heard = [
        bool(len(state.planes)) and (s.wall.predictability or 0) > low for s, low in zip(listed, least, strict=True)
    ]
    for key, up in (("floor_m", 1), ("ceiling_m", -1)):
        if (number := surfaces.level_of(scene, up, float(site.place[:, 2].median()))) is not None and heard[number]:
            report[key] = round(float(-state.planes[number, 3] / state.planes[number, 2]), 4)
    level = [s.wall for s in listed if abs(s.wall.unit_normal[2]) > 0.999]
    aperture = site.aperture(scene.replace(walls=level, room=None, region=scene.region))
    for number, (surface, plane) in enumerate(zip(listed, state.planes, strict=False)):
        if heard[number] and abs(plane[2]) < 1e-3:
            ends = surfaces.reflecting_stretch(aperture, Mirror.of(aperture, torch.tensor(plane)), surface.edge)
            if ends is not None:
                errors = draws[:, number, :2] @ ends.numpy().T + draws[:, number, 3:]
                deviation = math.sqrt((errors**2).sum(0).max() + slips[number] ** 2)
                report["walls"].append(
                    {"ends": ends.round(decimals=4).tolist(), "deviation_m": float(f"{deviation:.2g}")}
                )
    is_walk = site.place[:, :3].diff(dim=0).norm(dim=-1).median() < _STRIDE * scene.wavelength
    points = fixed_scatterers(site.aperture(scene), range_deviation) if is_walk else None
    return _confirmed(scene, surveyor.given), report, points


def no_surfaces() -> dict[str, Any]:
    return {"floor_m": None, "ceiling_m": None, "walls": []}
