"""Snapshots as a dataset of torch's."""

import torch

import torchrs


def test_snapshots_go_into_a_data_loader(paper):
    data = torchrs.simulate(paper, 6, seed=0)
    first, second = torch.utils.data.DataLoader(data, batch_size=4)
    assert torch.equal(first.y, data.y[:4])
    assert torch.equal(second.position, data.position[4:])
