"""What a capable user would write without torchrs: the paper's grid in NumPy, and SciPy per UE.

Both are for level line arrays and infinite walls. The grid also needs a known height.
They use the Kronecker structure, and build nothing of length M K for a grid point.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from torchrs import Scene

C = 299_792_458.0
Array = NDArray


class Baseline:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        _, antennas, count = scene.shape
        self.wavenumber = 2 * np.pi / scene.wavelength
        self.antennas = (np.arange(antennas) - (antennas - 1) / 2) * scene.antenna_spacing
        self.band = 2 * np.pi * np.array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz / C
        self.stripes = np.array([stripe.position for stripe in scene.stripes])
        angles = np.radians([stripe.azimuth_deg for stripe in scene.stripes])
        self.axes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
        spectrum = 0
        lag = self.band[:, None] - self.band
        dense = scene.dense_multipath
        if dense:
            spectrum = 10 ** (dense.dnr_db / 10) * scene.bandwidth / C / (1 / dense.decay_m + 1j * lag)
            spectrum = spectrum * np.exp(-1j * lag * dense.onset_m)
        self.whitening = np.linalg.inv(np.linalg.cholesky((spectrum + np.eye(count)) / count))

    def paths(self, n: int, points: Array) -> tuple[Array, Array]:
        """Lengths [G, P] and steering vectors [G, P, M] at stripe n."""
        sources = [points]
        for wall in self.scene.walls:
            normal = np.array(wall.normal) / np.linalg.norm(wall.normal)
            if abs((self.stripes[n] - wall.point) @ normal) > 0.1:
                sources.append(points - 2 * ((points - wall.point) @ normal)[:, None] * normal)
        offset = np.stack(sources, 1) - self.stripes[n]
        length = np.linalg.norm(offset, axis=-1, keepdims=True)
        along = (offset @ self.axes[n])[..., None]
        if self.scene.array.wavefront == "azimuth":
            lead = along / np.maximum(np.linalg.norm(offset[..., :2], axis=-1, keepdims=True), 1e-9) * self.antennas
        else:
            lead = length - np.sqrt(length**2 - 2 * along * self.antennas + self.antennas**2)
        return length[..., 0], np.exp(1j * self.wavenumber * lead)

    def whitener(self, onset: float) -> Array:
        return self.whitening * np.exp(1j * self.band * onset)

    def grid(self, y: Array, step: float = 0.01, tile: int = 2048) -> tuple[Array, float]:
        """The position [3] and clock offset in seconds that minimise the RML cost of y [N, M, K]."""
        size = 2048
        period = C * self.scene.clock_period
        bins = (np.abs(np.fft.ifft(y, size)) ** 2).sum(1).argmax(-1)
        delays = (bins - bins[0] + size / 2) % size - size / 2 + bins[0]
        delay = (delays.mean() / size * period + period / 2) % period - period / 2
        region = self.scene.region
        x = np.arange(region.x[0], region.x[1] + step / 2, step)
        v = np.arange(region.y[0], region.y[1] + step / 2, step)
        points = np.stack(np.meshgrid(x, v, [self.scene.ue_height_m], indexing="ij"), -1).reshape(-1, 3)
        clocks = delay - np.linalg.norm(points[:, None] - self.stripes, axis=-1).mean(1)
        whitener = self.whitener(delay)
        data = y @ whitener.T
        tiles = [slice(first, first + tile) for first in range(0, len(points), tile)]
        best = np.concatenate([self._rml(data, whitener, points[t], clocks[t]) for t in tiles]).argmin()
        return points[best], clocks[best] / C

    def _rml(self, data: Array, whitener: Array, points: Array, clocks: Array) -> Array:
        cost = np.zeros(len(points))
        gains = []
        weights = []
        for n in range(len(data)):
            length, a = self.paths(n, points)
            b = np.exp(-1j * (length + clocks[:, None]).reshape(-1, 1) * self.band) @ whitener.T
            correlation = ((a.reshape(len(b), -1).conj() @ data[n]) * b.conj()).sum(-1).reshape(length.shape)
            b = b.reshape(*length.shape, -1)
            gram = (a.conj() @ a.mT) * (b.conj() @ b.mT)
            inverse = np.linalg.inv(gram + 1e-6 * np.eye(length.shape[1]))
            gain = np.einsum("gpq,gq->gp", inverse, correlation)
            cost -= (correlation.conj() * gain).real.sum(-1)
            gains.append(gain[:, 0] * np.exp(1j * self.wavenumber * length[:, 0]))
            weights.append(1 / inverse[:, 0, 0].real)
        turned = np.array(gains) * np.exp(-1j * np.angle(np.sum(gains, 0)))
        return cost + (np.array(weights) * turned.imag**2).sum(0)

    def refine(self, y: Array, position: Array, clock_offset: float, phase_offset: float) -> Array:
        """The JML position [3], without scatterers, from a start in the right carrier cycle."""
        onsets = np.linalg.norm(position - self.stripes, axis=-1) + clock_offset * C
        whiteners = [self.whitener(onset) for onset in onsets]
        data = [(stripe @ whitener.T).ravel() for stripe, whitener in zip(y, whiteners, strict=True)]

        axes = 3 if self.scene.ue_height_m is None else 2

        def place(x: Array) -> Array:
            return np.r_[x[2:], position[axes:]]

        def residual(x: Array) -> Array:
            parts = []
            for n, whitener in enumerate(whiteners):
                (length,), (a,) = self.paths(n, place(x)[None])
                b = np.exp(-1j * (length + x[0])[:, None] * self.band) @ whitener.T
                c = (a[:, :, None] * b[:, None]).reshape(len(a), -1)
                c = np.vstack([c[:1] * np.exp(1j * (x[1] - self.wavenumber * length[0])), c[1:], 1j * c[1:]])
                c = c.view(float)
                target = data[n].view(float)
                parts.append(target - np.linalg.solve(c @ c.T, c @ target) @ c)
            return np.concatenate(parts)

        start = [clock_offset * C, phase_offset, *position[:axes]]
        return place(least_squares(residual, start, x_scale=[0.1, 0.02, *[1e-3] * axes], ftol=1e-6).x)
