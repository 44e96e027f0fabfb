"""What a saved picture shows, read from its Matplotlib artists.

Importing this module makes `Figure.savefig` remember the latest figures by the bytes that they wrote. So `panels_of`
finds a file's figure under whatever name it ends up, and fails for a file that no figure wrote.
"""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchrs

_REMEMBERED = 64
_figures = {}
_save = Figure.savefig


def _digest(path):
    return hashlib.sha256(Path(path).read_bytes()).digest()


@functools.wraps(_save)
def _save_and_remember(figure, target, **options):
    _save(figure, target, **options)
    if isinstance(target, str | Path):
        _figures.pop(_digest(target), None)
        _figures[_digest(target)] = figure
    if len(_figures) > _REMEMBERED:
        del _figures[next(iter(_figures))]


Figure.savefig = _save_and_remember


def panels_of(path):
    """The axes of the figure that wrote this file, without its colour bars."""
    return [panel for panel in _figures[_digest(path)].axes if panel.get_label() != "<colorbar>"]


def lines(panel, label):
    """The points [P, 2] of each line whose label starts so."""
    return [line.get_xydata() for line in panel.lines if line.get_label().startswith(label)]


def points(panel, label):
    """The points [P, 2] of all those lines together. There must be such a line."""
    return np.concatenate(lines(panel, label))


def assert_close(shown, expected, atol=1e-9):
    """The tolerance allows for a table's seven digits."""
    assert np.shape(shown) == np.shape(expected)
    assert np.size(shown)
    np.testing.assert_allclose(shown, expected, rtol=1e-6, atol=atol)


def assert_same_points(shown, expected):
    """In any order, and on the floor plan."""
    expected = np.asarray(expected)[:, :2]
    assert_close(shown[shown[:, 0].argsort()], expected[expected[:, 0].argsort()], atol=1e-6)


def assert_shows_ecdf(curve, values):
    """The curve starts at a share of 0, and rises by one part at each value."""
    assert_close(curve[1:, 0], np.sort(values))
    assert_close(curve[:, 1], np.linspace(0, 1, len(values) + 1))


def assert_shows_stripes(panel, scene):
    """Each stripe is a bar or a group of dots about its centre, within the panel's view."""
    marks = [line.get_xydata() for line in panel.lines if line.get_label() in ("Stripe", "Antenna")]
    centres = [stripe.position or np.mean(stripe.antenna_positions, 0) for stripe in scene.stripes]
    assert_close([mark.mean(0) for mark in marks], np.array(centres)[:, :2])
    assert all(panel.viewLim.contains(*centre[:2]) for centre in centres)


def assert_shows_tracks(panel, estimate):
    """A dot for each row, coloured by its confidence."""
    (dots,) = panel.collections
    assert_close(dots.get_offsets(), estimate.position[:, :2], atol=1e-6)
    assert_close(dots.get_array(), estimate.confidence, atol=1e-6)


def assert_shows_survey(folder):
    """A site's plan.png has the stripes, the walk and the walls of the files beside it."""
    folder = Path(folder)
    (panel,) = panels_of(folder / "plan.png")
    walk = torchrs.load_estimate(folder / "walk.npz")
    walls = json.loads((folder / "surfaces.json").read_text())["walls"]
    assert_shows_stripes(panel, torchrs.Scene.load(folder / "scene.yaml"))
    assert_close(points(panel, "Walk"), walk.position[:, :2])
    assert [line.tolist() for line in lines(panel, "Surface seen")] == [wall["ends"] for wall in walls]
