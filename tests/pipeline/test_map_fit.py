"""The fit of shared scatterers, by itself."""

import torch

import torchrs
from torchrs._pipeline.map_fit import MapFit
from torchrs._pipeline.scatterer_map import _located_snapshots


@torch.no_grad()
def test_a_scatterer_that_no_snapshot_hears_is_pruned(paper):
    true_scatterer = [2.5, 3.5, 1.7]
    data = torchrs.simulate(paper, 16, 30, seed=0, scatterers=[true_scatterer])
    pipeline = torchrs.Estimator(paper)._pipeline
    block = list(_located_snapshots(pipeline, data.y, None, data.position, len(data)))
    map_fit = MapFit(pipeline.unknowns)
    map_fit.ratios = torch.zeros(2, dtype=torch.float64)
    both = map_fit._fitted(block, torch.tensor([[*true_scatterer, 0], [5.0, 1.0, 0.5, 0]], dtype=torch.float64))

    assert len(map_fit._pruned(block, both, 0).scatterers) == 2
    (remaining,) = map_fit._pruned(block, both, 1).scatterers
    assert (remaining[:3] - torch.tensor(true_scatterer)).norm() < 0.2
    assert len(map_fit.ratios) == 1


def test_a_scatterer_that_later_blocks_do_not_hear_is_not_reported(paper):
    map_fit = MapFit(torchrs.Estimator(paper)._pipeline.unknowns)
    map_fit.ratios = torch.tensor([30.0, 5.0, 80.0])
    assert map_fit.surest_first().tolist() == [2, 0]
