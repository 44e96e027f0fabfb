"""One short walk in the paper's room, and stepping a tracker through it."""

import torch

import torchrs

SCENE = torchrs.Scene.load("paper")
WALK = torchrs.simulate_walks(SCENE, 1, 30, 15, seed=0, scatterers=0)


def tracker():
    return torchrs.Tracker(SCENE, scatterers=0)


def stepped(live, walk):
    return torch.cat([live.step(walk.y[i], walk.time[i]).position for i in range(len(walk))])
