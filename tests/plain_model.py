"""The model written straight from its formulas, a path at a time. It shares no code with the package.

`paths` also runs on torch, for autograd.
"""

import numpy as np
from helpers import C


def paths(scene, n, position, clock, scatterers, pilots, xp=np):
    """A list of (length, response [M, K], wall or None) for stripe n."""
    stripe, count = scene.stripes[n], scene.array.antennas

    def array(values):
        return xp.asarray(np.asarray(values, float))

    def norm(v):
        return (v * v).sum(-1) ** 0.5

    beta = np.radians(stripe.azimuth_deg)
    centre, axis = array(stripe.position), array([np.cos(beta), np.sin(beta), 0])
    x = (
        array(np.arange(count) - ((count - 1) / 2 if scene.array.phase_reference == "centre" else 0))
        * scene.antenna_spacing
    )
    frequencies = array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz
    sources = [(position, 0, None)]
    for wall in scene.walls:
        normal = array(wall.normal) / np.linalg.norm(wall.normal)
        if abs((centre - array(wall.point)) @ normal) > 0.1:
            sources.append((position - 2 * ((position - array(wall.point)) @ normal) * normal, 0, wall))
    sources += [(point, norm(point - position), None) for point in scatterers]
    found = []
    for source, before, wall in sources:
        r = source - centre
        lead = {
            "azimuth": x * (r @ axis) / norm(r[:2]),
            "planar": x * (r @ axis) / norm(r),
            "spherical": norm(r) - norm(r - x[:, None] * axis),
        }[scene.array.wavefront]
        length = before + norm(r)
        spectrum = xp.asarray(pilots) * xp.exp(-2j * np.pi * frequencies * (length / C + clock))
        found.append((length, xp.exp(2j * np.pi * lead / scene.wavelength)[:, None] * spectrum, wall))
    return found


def covariance(scene, n, position, clock, pilots):
    dense, count, spacing = scene.dense_multipath, len(pilots), scene.subcarriers.spacing_hz
    k = np.subtract.outer(scene.subcarrier_indices, scene.subcarrier_indices)
    onset = (np.linalg.norm(position - scene.stripes[n].position) + dense.onset_m) / C + clock
    kappa = 10 ** (dense.dnr_db / 10) / (C / (dense.decay_m * count * spacing) + 2j * np.pi * k / count)
    return kappa * np.exp(-2j * np.pi * k * spacing * onset) * np.outer(pilots, pilots.conj()) + np.eye(count) / count


def fresnel(scene, wall, cosine):
    omega, mu = 2 * np.pi * scene.carrier_hz, 4e-7 * np.pi
    z0, z1 = (
        mu * C,
        np.sqrt(
            1j * omega * mu * wall.permeability / (wall.conductivity + 1j * omega * wall.permittivity / (mu * C**2))
        ),
    )
    refracted = np.cos(np.arcsin(np.sin(np.arccos(cosine)) / np.sqrt(wall.permittivity * wall.permeability)))
    upright = (wall.normal[2] / np.linalg.norm(wall.normal)) ** 2
    parallel = (z1 * refracted - z0 * cosine) / (z1 * refracted + z0 * cosine)
    return upright * parallel + (1 - upright) * (z1 * cosine - z0 * refracted) / (z1 * cosine + z0 * refracted)


def gains(scene, position, scatterers, radii, pilots, sdnr_db):
    """For each stripe, its paths' complex gains without the carrier's phase."""
    every, heard = [], 0
    for n, stripe in enumerate(scene.stripes):
        found, row = paths(scene, n, position, 0, [], pilots), []
        for length, _, wall in found:
            row.append(scene.wavelength / (4 * np.pi * length))
            if wall:
                row[-1] *= fresnel(scene, wall, abs(wall.distance(position) + wall.distance(stripe.position)) / length)
        for point, radius in zip(scatterers, radii, strict=True):
            hops = np.linalg.norm(point - position) * np.linalg.norm(point - stripe.position)
            row.append(scene.wavelength * np.sqrt(np.pi * radius**2) / ((4 * np.pi) ** 1.5 * hops))
        direct = found[0][1].T
        heard += row[0] ** 2 * np.vdot(direct, np.linalg.solve(covariance(scene, n, position, 0, pilots), direct)).real
        every.append(np.array(row))
    return [row * np.sqrt(10 ** (sdnr_db / 10) * len(every) * len(pilots) / heard) for row in every]


def signal(scene, position, clock, phase, scatterers, radii, pilots, sdnr_db):
    return np.array(
        [
            sum(
                gain * np.exp(1j * (phase - 2 * np.pi * length / scene.wavelength)) * response
                for gain, (length, response, _) in zip(
                    row, paths(scene, n, position, clock, scatterers, pilots), strict=True
                )
            )
            for n, row in enumerate(gains(scene, position, scatterers, radii, pilots, sdnr_db))
        ]
    )


def jml_cost(scene, y, position, clock, phase, scatterers, pilots, nonnegative):
    total = 0
    for n, stripe in enumerate(y):
        whiten = np.linalg.inv(np.linalg.cholesky(covariance(scene, n, position, clock, pilots))).T
        (length, direct, _), *others = paths(scene, n, position, clock, scatterers, pilots)
        columns = [direct * np.exp(1j * (phase - 2 * np.pi * length / scene.wavelength))]
        columns += [unit * response for _, response, _ in others for unit in (1, 1j)]
        basis = np.array([(column @ whiten).ravel().view(float) for column in columns]).T
        target = (stripe @ whiten).ravel().view(float)
        amplitudes, cost, *_ = np.linalg.lstsq(basis, target)
        if nonnegative and amplitudes[0] < 0:
            cost = np.linalg.lstsq(basis[:, 1:], target)[1]
        total += cost[0]
    return total
