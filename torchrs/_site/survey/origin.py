"""Moving a site to the origin and back, since a survey works in local coordinates.

Far from the origin, as in UTM, the offset d of a plane n · p + d = 0 would hang on the last digit of its normal n.
"""

from dataclasses import replace

import numpy as np
import torch

from torchrs._files.calibration import Calibration
from torchrs._scene import Scene
from torchrs._scene.moving import translated
from torchrs._site.least_squares import Array
from torchrs._site.survey.site import Site


def local_origin(scene: Scene) -> Array:
    """The region's corner [2] m in whole hundreds, which is zero for a scene in its room's coordinates."""
    return np.round(np.array(scene.region.low[:2]), -2)


def translated_calibration(calibration: Calibration, shift: Array) -> Calibration:
    """The calibration, with its scene and its map moved by `shift` [2] m along the floor."""
    points = calibration.map_points
    if points is not None:
        points = points + torch.tensor([*shift, 0])
    return replace(calibration, scene=translated(calibration.scene, shift), map_points=points)


def translated_site(site: Site, shift: Array) -> Site:
    """The site, with all its positions moved by `shift` [2] m along the floor."""
    in_space = torch.tensor([*shift, 0])
    calibration = translated_calibration(site.calibration, shift)
    walls = [wall | {"ends": (np.array(wall["ends"]) + shift).round(4).tolist()} for wall in site.surfaces["walls"]]
    return replace(
        site,
        scene=calibration.scene,
        calibration=calibration,
        walk=replace(site.walk, position=site.walk.position + in_space),
        surfaces=site.surfaces | {"walls": walls},
        scatterers=site.scatterers + in_space,
    )
