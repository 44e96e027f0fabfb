"""What can be shown about accelerators without one, and a comparison where there is one."""

import pytest
import torch
from counting import count_waits

import torchrs
from torchrs._base import batch
from torchrs._frontends.joint_fit import minimisation, priors
from torchrs._frontends.joint_fit.problem import Phase
from torchrs._frontends.receiver.band import frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import check_device
from torchrs.train import SimulatedData, TrainingConfig

pytestmark = pytest.mark.parametrize("name", ["paper", "wideband"])


def test_the_model_runs_on_meta(name):
    data = torchrs.simulate(name, 3, seed=0, device="meta")
    at = name, data.y, data.position.requires_grad_(), data.clock_offset
    known = torchrs.disturbance_covariance(name, data.position, data.clock_offset)
    loss = (
        torchrs.jml_loss(*at, data.phase_offset, data.scatterers, known) + torchrs.rml_loss(*at) + torchrs.ncp_loss(*at)
    )
    loss.sum().backward()
    found = torchrs.bounds(name, data.position.detach(), scatterers=data.scatterers, coherent=False)
    drawn = next(iter(SimulatedData(name, TrainingConfig()).batches(0, device="meta")))
    assert loss.shape == (3,)
    assert all(v.is_meta for v in (loss, data.position.grad, found.position, drawn["y"]))


@pytest.mark.parametrize("phase", Phase)
def test_initializers_and_the_solver_run_on_meta(name, phase):
    estimator = torchrs.Estimator(name, "learned").to("meta")
    data = torchrs.simulate(name, 3, seed=0, device="meta")
    for initializer in (
        estimator.initializer,
        estimator._pipeline.stages.reader.joint_fit.fallback,
        torchrs.RMLInitializer(name, 0.5).to("meta"),
    ):
        assert initializer(data.y).position.is_meta
    band = estimator._pipeline.receiver.band(data.pilots)
    x = torch.cat([data.position, data.position[:, :2], data.scatterers[:, 0]], 1)
    frame = frame_at(band, Observation.complete(data.y), x)
    problem = priors.problem_at(band, frame, x, frame.outside_energy, priors.expected_shares(band, data.position))
    assert minimisation.solve(band, problem, x, 1, 0.1, phase=phase).x.is_meta
    assert estimator._pipeline.stages.reader.joint_fit.mapper.search.dips(band, problem, x, 2, problem.ridge[..., 0])[
        0
    ].is_meta


def test_every_table_moves_and_keeps_its_precision(name):
    estimator = torchrs.Estimator(name, "learned")
    types = [table.dtype for table in estimator.buffers()]
    estimator.half().to("meta", torch.float32)
    assert [table.dtype for table in estimator.buffers()] == types
    loose = [v for module in estimator.modules() for v in vars(module).values() if isinstance(v, torch.Tensor)]
    assert not loose
    assert all(v.is_meta for v in [*estimator.buffers(), *estimator.parameters()])
    with pytest.raises(torchrs.InputError, match="float64"):
        check_device("mps")


def test_an_accelerators_path_waits_rarely_and_agrees(name, monkeypatch):
    y = torchrs.simulate(name, 24, 25, seed=0).y
    plain = torchrs.Estimator(name, scatterers=0)
    mapping = torchrs.Estimator(name, max_scatterers=2)
    expected = mapping(y)
    monkeypatch.setattr(batch, "drops_finished", lambda device: False)
    assert count_waits(lambda: plain(y)) <= 9
    assert count_waits(lambda: mapping(y)) <= 20
    torch.testing.assert_close(mapping(y).position, expected.position, atol=1e-5, rtol=0)


@pytest.mark.parametrize("init", ["grid", "learned", "rml"])
def test_no_tensor_is_made_on_the_default_device(name, init):
    """A whole estimate has to look at values. So it stays on the CPU, and the default device is meta."""
    data = torchrs.simulate(name, 12, 25, seed=0, scatterers=2)
    estimator = torchrs.Estimator(name, init, grid_step=0.3)
    known = torchrs.disturbance_covariance(name, data.position, data.clock_offset)
    y = torch.cat([data.y[:9], data.y[9:11].conj(), 0 * data.y[11:]])
    with torch.device("meta"):
        statuses = [estimator(y, covariance).status for covariance in (None, known)]
    assert all(status[-1] == 3 and status[:9].median() == 0 for status in statuses)


def test_autocast_and_fast_products_change_nothing(name):
    y = torchrs.simulate(name, 8, 25, seed=0).y
    estimator = torchrs.Estimator(name, "learned")
    expected = estimator(y).position
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert torch.equal(estimator(y).position, expected)
            assert torch.equal(torchrs.simulate(name, 8, 25, seed=0).y, y)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("init", ["grid", "learned", "rml"])
def test_cuda_agrees_with_the_cpu(name, init):
    y = torchrs.simulate(name, 128, 25, seed=0).y
    estimator = torchrs.Estimator(name, init, grid_step=0.1)
    expected = estimator(y).position
    found = estimator.to("cuda")(y).position
    assert found.is_cuda
    assert (found.cpu() - expected).norm(dim=-1).quantile(0.95) < 1e-5
