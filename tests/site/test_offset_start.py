"""The first values of the phases, the clocks and the cables."""

import numpy as np
import pytest
import torch

from torchrs._site.offset_start import phasors_from_pairs, start_delays, start_phases

RANDOM = np.random.default_rng(0)
UE_PHASES = RANDOM.uniform(-np.pi, np.pi, 40)
STRIPE_PHASES = RANDOM.uniform(-np.pi, np.pi, 6)
PHASORS = np.exp(1j * (UE_PHASES[:, None] + STRIPE_PHASES))


@pytest.mark.parametrize("with_self_products", [False, True])
@pytest.mark.parametrize("as_input", [np.array, torch.tensor])
def test_the_start_gives_every_sum_of_phases_though_a_third_is_missing(as_input, with_self_products):
    random = np.random.default_rng(1)
    weights = random.uniform(0.5, 2, (40, 6)) * (random.random((40, 6)) > 1 / 3)
    weights[:, 0] = 1
    start = start_phases(as_input(weights * PHASORS), with_self_products)
    products = np.outer(np.asarray(start.snapshots.tolist()), np.asarray(start.stripes.tolist()))
    np.testing.assert_allclose(products / abs(products), PHASORS, atol=1e-10)


def test_without_self_products_a_loud_stripe_of_noise_does_not_spoil_the_others():
    ue_phases = np.random.default_rng(2).uniform(-np.pi, np.pi, (4000, 1))
    phasors = np.exp(1j * (ue_phases + STRIPE_PHASES))
    phasors[:, 0] = 5 * np.exp(1j * np.random.default_rng(3).uniform(-np.pi, np.pi, 4000))

    def ue_coherence(with_self_products):
        start = start_phases(phasors, with_self_products)
        return abs(np.exp(1j * (np.angle(start.snapshots) - ue_phases[:, 0])).mean())

    assert ue_coherence(False) > 0.95
    assert ue_coherence(True) < 0.2


def test_groups_are_started_each_by_itself():
    start = start_phases(torch.tensor(np.stack([PHASORS, PHASORS.conj()])), with_self_products=True)
    differences = (start.stripes / start.stripes[:, :1]).numpy()
    np.testing.assert_allclose(differences, np.exp(1j * np.outer([1, -1], STRIPE_PHASES - STRIPE_PHASES[0])))


def test_a_chain_of_pairs_gives_all_phases():
    is_neighbour = abs(np.subtract.outer(range(6), range(6))) == 1
    start = phasors_from_pairs(is_neighbour * np.exp(1j * np.subtract.outer(STRIPE_PHASES, STRIPE_PHASES)))
    np.testing.assert_allclose(np.exp(1j * np.diff(np.angle(start) - STRIPE_PHASES)), 1)


def test_clocks_and_cables_withstand_wild_and_missing_delays():
    clocks = 100 * torch.arange(9.0)
    cables = torch.tensor([0.0, 3, -2, 1, -5])
    excess = clocks[:, None] + cables
    excess[2, 1] = 1e6
    excess[4] = torch.nan
    start = start_delays(excess)
    torch.testing.assert_close(start.cables, cables)
    torch.testing.assert_close(start.clocks, clocks.index_fill(0, torch.tensor(4), torch.nan), equal_nan=True)
