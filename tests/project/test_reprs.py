"""What a notebook prints for each public object."""

from helpers import sample

import torchrs
from torchrs.train import InitializerModule, TrainingConfig


def test_every_public_object_has_a_short_repr(paper):
    scene, data = sample("raytraced_garage")
    estimator = torchrs.Estimator(scene)
    config = TrainingConfig(steps=4, steps_per_epoch=2, batch_size=8, validation_size=8)
    objects = [scene, data, estimator, estimator.initializer, estimator(data.y), estimator.measure(data.y), config]
    objects += [estimator.initializer(data.y), torchrs.Tracker(scene), torchrs.bounds(scene, data.position)]
    objects += [
        torchrs.calibrate(scene, data.y, data.position),
        InitializerModule(paper),
        torchrs.RMLInitializer(paper),
    ]
    for item in objects:
        assert len(repr(item).splitlines()) <= 8, repr(item)
        assert len(repr(item)) < 700, repr(item)
