"""Bundle adjustment: the stripes' places, turns, delays and phases, together with every position of the UE.

With r the range and u the direction from stripe n to the UE of snapshot b, the measurements are

    delay = r + clock_b + cable_n,    cosine = u · axis(turn_n),    phase = φ_b + θ_n − k r  (mod 2π)

Differences of phases between near snapshots of a walk need no whole turns, and θ drops out of them. Each
measurement has Student's error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sparse
import scipy.stats
from numpy.typing import NDArray

from torchrs._frontends.front_end import Located
from torchrs._scene import Scene, extents, layout
from torchrs._scene.moving import rotation
from torchrs._scene.sections import Tolerance
from torchrs._site.least_squares import Array, Factor, jacobian, minimise, prior, reduced_equations
from torchrs._site.survey.reflections import Images, Reflections, moved_planes, worth_using

SHIFT = slice(0, 3)
TURN = 3
CABLE = 4
THETA = 5  # a stripe's unknowns
_CLOCK = 3
_PHI = 4
_OWN = 5  # a snapshot's, after its position
_TAILS = 2.25  # the weight halves at 1.5 standard deviations. At 2.5, paths through furniture dragged stripes off.
_SURELY_CLEAR = 0.89  # the chance of a line of sight at which a measurement's weight halves: a blocked one lies
_CONVERGED = 1e-4
_LONGEST_STEP = 0.3  # m: far below a survey's errors; and as far as a ray stays straight
# What each of a walk's measurements is worth beside the changes of phase. Multipath bends angles and delays alike over
# several steps, and a path through furniture shifts a phase for as long.
LASTING = 0.3
_SOFTENING = 0.25  # rad on each phase while a stage starts: what a position 3 mm off leaves
_FREE = 30.0  # m or rad: the deviation of what has no prior
_EXACT = 1e-4  # m: of a known position or height
_VERTICAL = 0.3  # of the level acceleration
_SLOW_HEIGHT = 10.0  # times the height's tolerance. A hand keeps its height for seconds, some hundred snapshots.
_SURFACE_STEP = (0.1, 0.02)  # m and rad
_LOUDEST = 1.5  # times its prediction: a reflection that seems stronger is mostly something else


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


@dataclass
class State:
    walk: Array  # [B, 5]: position, clock (m) and φ
    site: Array  # [N, 6]: shift, turn, cable (m) and θ, from the scene that the sightings were taken in
    planes: Array = field(default_factory=lambda: np.zeros((0, 4)))  # [S, 4]: the surfaces that are adjusted
    psi: Array = field(default_factory=lambda: np.zeros((0, 0)))  # [N, S] rad


@dataclass
class Stage:
    """Which phases are used."""

    lags: tuple[int, ...] = ()  # differences over so many snapshots
    absolute: bool = False
    psi: float = _FREE  # rad: the deviation of each reflection's own phase


@dataclass
class Adjustment:
    """Snapshots come in order of UE, then of time."""

    scene: Scene
    reading: Located
    tolerance: Tolerance
    origin: Array  # [N, 6]: the centre of the stripes' prior
    known: Array  # [B, 3] m, NaN where unknown
    times: Array | None = None
    ues: NDArray[np.int64] | None = None
    acceleration: float = 2.0  # m/s²
    reflections: Reflections | None = None
    use: Array = field(init=False)  # [B]: 0 for a snapshot that is held out

    def __post_init__(self) -> None:
        scene = self.scene
        seen = self.reading.observables
        evidence = self.reading.evidence
        assert seen is not None
        self.count, self.stripes = evidence.phase.shape
        self.use = np.ones(self.count)
        self.local = _OWN * self.count
        self.centres = layout.centres(scene)
        self.axes = np.array([mount.axes for mount in layout.mounts(scene)])
        self.wavenumber = extents.band_wavenumber(scene)
        self.value = seen.value.numpy()
        self.phase = evidence.arriving.numpy()
        self.clear = (
            evidence.line_of_sight.numpy() ** np.emath.logn(_SURELY_CLEAR, 0.5)
            * self.reading.diagnostics.detected.numpy()[:, None]
        )
        self.precision = np.nan_to_num(self.clear[..., None] / seen.variance.numpy(), posinf=0)
        self.precision[..., 0] *= scene.sync != "none"
        self.phase_variance = seen.phase_variance[..., 0].numpy() + self.tolerance.stripe_phase_rad**2

    @property
    def size(self) -> int:
        """The unknowns: each snapshot's, each stripe's, each surface's shift and turn, then each ψ."""
        surfaces = 0 if self.reflections is None else self.reflections.snr.shape[2]
        return self.local + 6 * self.stripes + (2 + self.stripes) * surfaces

    def stepped(self, state: State, step: Array) -> State:
        """After a step of all unknowns but the snapshots'."""
        site, planes, psi = np.split(step, np.cumsum([state.site.size, 2 * len(state.planes)]))
        planes = moved_planes(state.planes, self.centres.mean(0), planes.reshape(-1, 2))
        return State(state.walk, state.site + site.reshape(-1, 6), planes, state.psi + psi.reshape(state.psi.shape))

    def images(self, state: State) -> Images:
        return Images.of(state.walk[:, :3], self.centres + state.site[:, SHIFT], state.planes, self.centres.mean(0))

    def start(self, position: Array) -> State:
        late = self.value[..., 0] - np.linalg.norm(position[:, None] - self.centres, axis=-1)
        clock = np.average(late, 1, self.precision[..., 0] + 1e-12)
        return State(np.c_[position, clock, 0 * clock], np.zeros((self.stripes, 6)))

    def solve(self, state: State, stage: Stage, iterations: int, warm_up: int = 0) -> State:
        """A new stage needs some iterations to `warm_up`, with fresh φ and θ and loose phases."""

        def factors(state: State, iteration: int) -> Iterator[Factor]:
            return self._factors(state, stage, _SOFTENING * max(1 - iteration / warm_up, 0) if warm_up else 0.0)

        def advance(state: State, iteration: int, walk: Array, shared: Array) -> tuple[State, bool]:
            walk = walk.reshape(-1, _OWN)
            site = shared[: state.site.size].reshape(-1, 6)
            length = np.linalg.norm(walk[:, :3], axis=1, keepdims=True)
            state = replace(self.stepped(state, shared), walk=state.walk + walk / np.maximum(length / _LONGEST_STEP, 1))
            done = iteration >= warm_up and max(np.median(length), abs(site[:, SHIFT]).max()) < _CONVERGED
            return self.with_phases(state, stage) if iteration + 1 < warm_up else state, done

        return minimise(self.with_phases(state, stage) if warm_up else state, factors, advance, self.local, iterations)

    def best_solution(self, state: State, stage: Stage, iterations: int, warm_up: int) -> State:
        """Of a new stage. Loose phases reach further, but blocked ones then drag the site, so both are tried."""
        found = [self.solve(state, stage, iterations, warm_up)]
        if stage.absolute:
            found.append(self.solve(self.with_phases(state, stage), stage, iterations))
        return min(found, key=lambda one: sum(factor.cost for factor in self._factors(one, stage, 0.0)))

    def site_covariance(self, state: State, stage: Stage) -> Array:
        """Of all unknowns but the snapshots', if all errors were independent."""
        return np.linalg.inv(reduced_equations(self._factors(state, stage, 0.0), self.local)[0])

    def turned_back(self, state: State) -> Array:
        """phase + k r, [B, N]: φ + θ but for noise."""
        return self.phase + self.wavenumber * np.linalg.norm(self._rays(state), axis=-1)

    def phase_jitter(self, state: State) -> float:
        """The deviation in rad by which the phases miss, beyond their noise and clutter, once φ and θ are fitted."""
        state = self.with_phases(state, Stage(absolute=True))
        clear = self.clear > 0.5
        miss = wrapped(self.turned_back(state) - state.walk[:, _PHI, None] - state.site[:, THETA])[clear]
        spare = max(1 - 3 / clear.sum(1).mean(), 0.1)  # a snapshot's own unknowns absorb the rest
        square = np.median(miss**2) / scipy.stats.chi2.median(1) / spare
        return float(np.sqrt(max(square - np.median(self.phase_variance[clear]), 0)))

    def _rays(self, state: State) -> Array:
        return state.walk[:, None, :3] - self.centres - state.site[:, SHIFT]

    def _pairs(self, lag: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The snapshots in use that are `lag` apart in one UE's walk, with no long pause between them."""
        rows = np.flatnonzero(self.use)
        if self.times is None or self.ues is None or len(rows) <= lag:
            return rows[:0], rows[:0]
        gaps = np.diff(self.times[rows])
        breaks = np.r_[0, np.cumsum((np.diff(self.ues[rows]) != 0) | (gaps > 4 * np.median(abs(gaps))))]
        together = breaks[lag:] == breaks[:-lag]
        return rows[:-lag][together], rows[lag:][together]

    def with_phases(self, state: State, stage: Stage) -> State:
        """φ and θ as the weighted means that the positions imply."""
        terms = self.clear / (self.phase_variance + 0.05) * np.exp(1j * self.turned_back(state))
        walk = state.walk.copy()
        site = state.site.copy()
        if stage.absolute:
            used = terms * self.use[:, None]
            theta = np.angle(np.linalg.eigh(used.T @ used.conj() - np.diag((abs(used) ** 2).sum(0)))[1][:, -1])
            for _ in range(3):
                walk[:, _PHI] = np.angle(terms @ np.exp(-1j * theta))
                theta = np.angle(np.exp(-1j * walk[:, _PHI]) @ used)
            site[:, THETA] = theta
        elif stage.lags:
            earlier, later = self._pairs(1)
            walk[:, _PHI] = 0
            walk[later, _PHI] = np.angle((terms[later] * terms[earlier].conj()).sum(1))
            walk[:, _PHI] = walk[:, _PHI].cumsum()
        return replace(state, walk=walk, site=site)

    def _jacobian(
        self, by_ray: Array, own: int | None, stripe: int, by_stripe: Array | float = 1.0
    ) -> sparse.csr_array:
        """Of a quantity [B, N] that depends on the ray, on one unknown of the snapshot, and on one of the stripe."""
        walk = _OWN * np.arange(self.count)[:, None]
        site = self.local + 6 * np.arange(self.stripes)
        entries = [(first + i, sign * by_ray[..., i]) for first, sign in ((walk, 1), (site, -1)) for i in range(3)]
        return jacobian(self.size, *entries, (site + stripe, by_stripe), *([] if own is None else [(walk + own, 1.0)]))

    def _factors(self, state: State, stage: Stage, softening: float) -> Iterator[Factor]:
        rays = self._rays(state)
        distance = np.maximum(np.linalg.norm(rays, axis=-1), 1e-3)
        direction = rays / distance[..., None]
        precision = self.use[:, None, None] * self.precision
        share = LASTING if self.times is not None and (stage.lags or stage.absolute) else 1
        yield self._priors(state, stage)
        late = self.value[..., 0] - distance - state.walk[:, _CLOCK, None] - state.site[:, CABLE]
        yield Factor(late, self._jacobian(direction, _CLOCK, CABLE), precision[..., 0], _TAILS, share)
        for a in range(1, self.value.shape[-1]):
            cosine, slopes = self._cosines(state, rays, a - 1)
            yield Factor(self.value[..., a] - cosine, slopes, precision[..., a], _TAILS, share)
        yield from self._phases(state, stage, direction, self.phase_variance + softening**2)
        yield from self._accelerations(state)
        yield from self._reflections(state)

    def _cosines(self, state: State, rays: Array, number: int) -> tuple[Array, sparse.csr_array]:
        """u · axis [B, N] for one of the arrays' axes, and its Jacobian."""
        level = rays * [1, 1, self.scene.array.wavefront != "azimuth"]
        across = np.maximum(np.linalg.norm(level, axis=-1, keepdims=True), 1e-3)
        axis = np.einsum("nij,nj->ni", [rotation(turn) for turn in state.site[:, TURN]], self.axes[:, number])
        cosine = (level / across * axis).sum(-1)
        by_turn = (level[..., 1] * axis[:, 0] - level[..., 0] * axis[:, 1]) / across[..., 0]
        return cosine, self._jacobian((axis - cosine[..., None] * level / across) / across, None, TURN, by_turn)

    def _phases(self, state: State, stage: Stage, direction: Array, variance: Array) -> Iterator[Factor]:
        miss = self.turned_back(state) - state.walk[:, _PHI, None]
        slopes = self._jacobian(-self.wavenumber * direction, _PHI, THETA)
        if stage.absolute:
            precision = self.use[:, None] * self.clear / variance
            share = LASTING if stage.lags else 1
            yield Factor(wrapped(miss - state.site[:, THETA]), slopes, precision, _TAILS, share)
        for earlier, later in map(self._pairs, stage.lags):
            first, second = (
                (rows[:, None] * self.stripes + np.arange(self.stripes)).ravel() for rows in (earlier, later)
            )
            precision = (
                self.clear[earlier] * self.clear[later] / (variance[earlier] + variance[later]) / len(stage.lags)
            )
            yield Factor(wrapped(miss[later] - miss[earlier]), slopes[second] - slopes[first], precision, _TAILS)

    def _reflections(self, state: State) -> Iterator[Factor]:
        """A gain that is fitted with the phase error e costs 2 |terms| (1 − cos e)."""
        if self.reflections is None:
            return
        images = self.images(state)
        used = worth_using(self.reflections) & (self.use > 0)[:, None, None]
        terms = (self.reflections.terms(images.excess, self.wavenumber) * np.exp(-1j * state.psi))[used]
        planes = self.local + state.site.size
        first = (
            _OWN * np.arange(self.count),
            self.local + 6 * np.arange(self.stripes),
            planes,
            planes + 2 * len(state.planes),
        )
        precision = 2 * np.minimum(abs(terms), _LOUDEST * self.reflections.snr[used])
        slopes = images.slopes(used, self.wavenumber, self.size, first)
        yield Factor(np.sin(np.angle(terms)), slopes, precision, share=LASTING)

    def _accelerations(self, state: State) -> Iterator[Factor]:
        """The acceleration through each three neighbours, held-out ones too, is of the usual size."""
        if self.times is None or self.ues is None:
            return
        middle = np.flatnonzero(self.ues[:-2] == self.ues[2:])[:, None] + 1
        before = self.times[middle] - self.times[middle - 1]
        after = self.times[middle + 1] - self.times[middle]
        weights = np.stack([1 / before, -1 / before - 1 / after, 1 / after]) * 2 / (before + after)
        slopes = jacobian(self.size, *((_OWN * (middle + i - 1) + np.arange(3), weights[i]) for i in range(3)))
        precision = np.tile(
            (self.acceleration * np.array([1, 1, _VERTICAL])) ** -2.0,
            len(middle),
        )
        yield Factor(-slopes[:, : self.local] @ state.walk.ravel(), slopes, precision, _TAILS)

    def _priors(self, state: State, stage: Stage) -> Factor:
        tolerance = self.tolerance
        known = np.isfinite(self.known)
        deviation = np.full_like(state.walk, _FREE)
        towards = np.zeros_like(state.walk)
        if self.scene.ue_height_m is not None:
            deviation[:, 2] = max(tolerance.ue_height_m * (1 if self.reflections is None else _SLOW_HEIGHT), _EXACT)
            towards[:, 2] = self.scene.ue_height_m - state.walk[:, 2]
        deviation[:, :3][known] = _EXACT
        towards[:, :3][known] = (self.known - state.walk[:, :3])[known]
        stripe = [tolerance.stripe_position_m] * 3 + [np.radians(tolerance.stripe_azimuth_deg), _FREE, _FREE]
        back = self.origin - state.site
        back[:, THETA] = 0
        deviations = np.r_[deviation.ravel(), np.tile(np.maximum(stripe, 1e-6), self.stripes)]
        # A surface has no prior but that its step be small.
        steps = np.tile(_SURFACE_STEP, len(state.planes))
        psi = wrapped(state.psi).ravel()
        residuals = np.r_[towards.ravel(), back.ravel(), 0 * steps, -psi]
        return prior(residuals, np.r_[deviations, steps, 0 * psi + stage.psi])
