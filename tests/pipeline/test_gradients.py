"""Gradients through an estimate, `locate` and the bounds, against central differences."""

from dataclasses import replace

import pytest
import torch
from helpers import sample

import torchrs


@pytest.mark.parametrize("name", ["paper", "raytraced_garage"])
def test_an_estimates_gradient_agrees_with_central_differences(name):
    scene, data = sample(name)
    y = data.y[:12].to(torch.complex128)
    y[3] = torch.nan
    plain = torchrs.Estimator(scene, scatterers=0)
    tracked = y.clone().requires_grad_()
    estimate = torchrs.Estimator(scene, scatterers=0, differentiable=True)(tracked)
    (gradient,) = torch.autograd.grad(estimate.position[:, 0].nansum(), tracked)
    assert torch.allclose(estimate.position, plain(y).position, rtol=0, atol=0, equal_nan=True)
    assert gradient.isfinite().all()
    assert not gradient[3].any()

    turned = 3e-3j * y * torch.randn(12, scene.shape[0], 1, 1, generator=torch.Generator().manual_seed(0))
    numeric = (plain(y + turned).position - plain(y - turned).position)[:, 0] / 2
    assert ((gradient.conj() * turned).real.sum((1, 2, 3)) / numeric - 1).abs().nanmedian() < 0.1


@pytest.mark.parametrize(("name", "step"), [("delay", 1e-12), ("cosines", 1e-4), ("phase", 1e-3), ("stripes", 1e-5)])
def test_the_gradients_of_locate_agree_with_central_differences(paper, name, step):
    rows = torchrs.Estimator(paper).measure(torchrs.simulate(paper, 8, 25, seed=0, scatterers=0).y)
    hung = torch.tensor([stripe.position for stripe in paper.stripes], dtype=torch.float64)

    def located(values):
        if name == "stripes":
            return torchrs.locate(paper, rows, stripe_positions=values).position.sum()
        return torchrs.locate(paper, replace(rows, **{name: values})).position.sum()

    values = (hung if name == "stripes" else getattr(rows, name)).clone().requires_grad_()
    (gradient,) = torch.autograd.grad(located(values), values)
    change = step * gradient.sign()
    with torch.no_grad():
        numeric = (located(values + change) - located(values - change)) / 2
    assert float((gradient * change).sum()) == pytest.approx(float(numeric), rel=0.1, abs=0)


def test_the_bounds_are_differentiable_in_the_stripes_positions(paper):
    hung = torch.tensor([stripe.position for stripe in paper.stripes], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda places: 1e3 * torchrs.bounds(paper, [2.0, 3.0, 1.0], stripe_positions=places).position, hung, atol=1e-4
    )


def test_a_scene_does_not_drop_a_gradient_in_silence(paper):
    with pytest.warns(UserWarning, match="gradient"):
        paper.replace(ue_height_m=torch.tensor(1.1, requires_grad=True))
