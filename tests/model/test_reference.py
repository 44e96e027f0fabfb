"""Against values from an independent implementation."""

import json

import numpy as np
import pytest
import torch
from helpers import DATA, sample

import torchrs


@pytest.fixture(params=["paper", "raytraced_office"])
def reference(request):
    folder = DATA / request.param
    values = json.loads((folder / "reference_values.json").read_text())
    return sample(request.param)[0], values, dict(np.load(folder / "reference_arrays.npz"))


def test_signal_covariance_and_power(reference):
    scene, values, arrays = reference
    truth = dict(values["truth"])
    pilots = arrays["pilots"]
    power = truth.pop("transmit_power") / truth.pop("noise_power")
    y = torchrs.simulate(scene, pilots=pilots, noise=False, dtype=torch.complex128, **truth).y
    covariance = torchrs.disturbance_covariance(scene, truth["position"], truth["clock_offset"], pilots=pilots)
    np.testing.assert_allclose(y[0], arrays["noise_free"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(covariance[0], arrays["covariance"], rtol=0, atol=1e-12)
    assert float(torchrs.transmit_power(scene, truth["position"], 20, pilots=pilots)) == pytest.approx(power, rel=1e-10)


def test_costs(reference):
    scene, values, arrays = reference
    probes = {name: [probe[name] for probe in values["probes"]] for name in values["probes"][0]}
    given = {"covariance": arrays["covariance"], "pilots": arrays["pilots"]}
    relaxed = scene, arrays["y"], probes["position"], probes["clock_offset"]
    joint = *relaxed, probes["phase_offset"], probes["scatterers"]
    found = {
        "ncp_cost": torchrs.ncp_loss(*relaxed, **given),
        "rml_cost": torchrs.rml_loss(*relaxed, **given),
        "closed_form_phase_offset": torchrs.paper.closed_form_phase_offset(*relaxed, **given),
        "jml_cost": torchrs.jml_loss(*joint, **given),
        "jml_cost_nonnegative": torchrs.jml_loss(*joint, **given, nonnegative=True),
    }
    for name, value in found.items():
        np.testing.assert_allclose(value, probes[name], rtol=1e-10, err_msg=name)


def test_bounds(reference):
    scene, values, arrays = reference
    truth = {name: values["truth"][name] for name in ("position", "sdnr_db", "scatterers", "scatterer_radii")}
    assert len(values["bounds"]) == 8
    for case in values["bounds"]:
        options = {name: case[name] for name in ("coherent", "known_wall_phases")}
        found = torchrs.bounds(scene, known_height=case["dimensions"] == 2, pilots=arrays["pilots"], **truth, **options)
        for name in ("position", "clock_offset", "phase_offset", "scatterers"):
            np.testing.assert_allclose(getattr(found, name)[0], case[name], rtol=1e-5)
