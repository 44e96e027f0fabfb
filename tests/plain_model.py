"""The model written straight from its formulas, a path at a time. It shares no code with the package.

`paths` also runs on torch, for autograd.
"""

import numpy as np
from helpers import C


def antennas(scene, n):
    """Stripe n's phase reference [3], its antennas from there [M, 3], and its unit vectors along, up and ahead."""
    values = scene.to_dict()
    stripe = values["stripes"][n]
    own = values["stripes"][n].get("array", {})
    beta, tilt = np.radians([stripe.get("azimuth_deg", 0), stripe.get("tilt_deg", 0)])
    along, level, z = np.array([[np.cos(beta), np.sin(beta), 0], [-np.sin(beta), np.cos(beta), 0], [0, 0, 1]])
    axes = np.array([along, z * np.cos(tilt) + level * np.sin(tilt), level * np.cos(tilt) - z * np.sin(tilt)])
    if "antenna_positions" in stripe:
        points = np.array(stripe["antenna_positions"])
    else:
        size = own if own.keys() & {"antennas", "columns", "rows"} else values["array"]
        spacing = own.get("spacing_m", scene.antenna_spacing)
        steps = spacing * axes[0], (values["array"] | own).get("row_spacing_m", spacing) * axes[1]
        columns = size.get("columns", size.get("antennas", 1))
        rows = size.get("rows", 1)
        points = np.array([c * steps[0] + r * steps[1] for r in range(rows) for c in range(columns)])
    origin = points.mean(0) if scene.array.phase_reference == "centre" else points[0]
    return np.array(stripe.get("position", origin)), points - origin, axes


def pattern(scene, n, source):
    """The element's amplitude towards a point, by 3GPP TR 38.901."""
    if scene.array.element is None:
        return 1
    centre, _, axes = antennas(scene, n)
    along, up, ahead = axes @ (source - centre) / np.linalg.norm(source - centre)
    elevation, azimuth = np.degrees([np.arcsin(up), np.arctan2(along, ahead)])
    return 10 ** (-min(12 * (elevation / 65) ** 2 + 12 * (azimuth / 65) ** 2, 30) / 20)


def paths(scene, n, position, clock, scatterers, pilots, xp=np):
    """A list of (length, response [M, K], wall or None) for stripe n."""

    def array(values):
        return xp.asarray(np.asarray(values, float))

    def norm(v):
        return (v * v).sum(-1) ** 0.5

    centre, offsets, _ = map(array, antennas(scene, n))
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
            "azimuth": offsets @ r / norm(r[:2]),
            "planar": offsets @ r / norm(r),
            "spherical": norm(r) - norm(r - offsets),
        }[scene.array.wavefront]
        length = before + norm(r)
        spectrum = xp.asarray(pilots) * xp.exp(-2j * np.pi * frequencies * (length / C + clock))
        found.append((length, xp.exp(2j * np.pi * lead / scene.wavelength)[:, None] * spectrum, wall))
    return found


def covariance(scene, n, position, clock, pilots):
    dense = scene.dense_multipath
    count = len(pilots)
    spacing = scene.subcarriers.spacing_hz
    k = np.subtract.outer(scene.subcarrier_indices, scene.subcarrier_indices)
    onset = (np.linalg.norm(position - antennas(scene, n)[0]) + dense.onset_m) / C + clock
    kappa = 10 ** (dense.dnr_db / 10) / (C / (dense.decay_m * count * spacing) + 2j * np.pi * k / count)
    return kappa * np.exp(-2j * np.pi * k * spacing * onset) * np.outer(pilots, pilots.conj()) + np.eye(count) / count


def fresnel(scene, wall, cosine):
    omega = 2 * np.pi * scene.carrier_hz
    mu = 4e-7 * np.pi
    z0 = mu * C
    z1 = np.sqrt(
        1j * omega * mu * wall.permeability / (wall.conductivity + 1j * omega * wall.permittivity / (mu * C**2))
    )
    refracted = np.cos(np.arcsin(np.sin(np.arccos(cosine)) / np.sqrt(wall.permittivity * wall.permeability)))
    upright = (wall.normal[2] / np.linalg.norm(wall.normal)) ** 2
    parallel = (z1 * refracted - z0 * cosine) / (z1 * refracted + z0 * cosine)
    return upright * parallel + (1 - upright) * (z1 * cosine - z0 * refracted) / (z1 * cosine + z0 * refracted)


def gains(scene, position, scatterers, radii, pilots, sdnr_db):
    """For each stripe, its paths' complex gains without the carrier's phase."""
    every = []
    heard = 0
    for n in range(len(scene.stripes)):
        found = paths(scene, n, position, 0, [], pilots)
        row = []
        centre = antennas(scene, n)[0]
        for length, _, wall in found:
            source = position - 2 * wall.distance(position) * np.array(wall.unit_normal) if wall else position
            row.append(scene.wavelength / (4 * np.pi * length) * pattern(scene, n, source))
            if wall:
                row[-1] *= fresnel(scene, wall, abs(wall.distance(position) + wall.distance(centre)) / length)
        for point, radius in zip(scatterers, radii, strict=True):
            hops = np.linalg.norm(point - position) * np.linalg.norm(point - centre)
            row.append(
                scene.wavelength * np.sqrt(np.pi * radius**2) / ((4 * np.pi) ** 1.5 * hops) * pattern(scene, n, point)
            )
        direct = found[0][1].T
        heard += row[0] ** 2 * np.vdot(direct, np.linalg.solve(covariance(scene, n, position, 0, pilots), direct)).real
        every.append(np.array(row))
    return [row * np.sqrt(10 ** (sdnr_db / 10) * len(every) * len(pilots) / heard) for row in every]


def signal(scene, position, clock, phase, scatterers, radii, pilots, sdnr_db):
    y = np.zeros(scene.shape, complex)
    for n, row in enumerate(gains(scene, position, scatterers, radii, pilots, sdnr_db)):
        for gain, (length, response, _) in zip(row, paths(scene, n, position, clock, scatterers, pilots), strict=True):
            y[n, : len(response)] += gain * np.exp(1j * (phase - 2 * np.pi * length / scene.wavelength)) * response
    return y


def jml_cost(scene, y, position, clock, phase, scatterers, pilots, nonnegative):
    total = 0
    for n, stripe in enumerate(y):
        whiten = np.linalg.inv(np.linalg.cholesky(covariance(scene, n, position, clock, pilots))).T
        (length, direct, _), *others = paths(scene, n, position, clock, scatterers, pilots)
        columns = [direct * np.exp(1j * (phase - 2 * np.pi * length / scene.wavelength))]
        columns += [unit * response for _, response, _ in others for unit in (1, 1j)]
        basis = np.array([(column @ whiten).ravel().view(float) for column in columns]).T
        target = (stripe[: len(direct)] @ whiten).ravel().view(float)
        amplitudes, cost, *_ = np.linalg.lstsq(basis, target)
        if nonnegative and amplitudes[0] < 0:
            cost = np.linalg.lstsq(basis[:, 1:], target)[1]
        total += cost[0]
    return total
