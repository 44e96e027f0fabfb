"""The exported program. `benchmarks/deploy.py` compiles it ahead of time, which takes minutes."""

import pytest
import torch
from helpers import hall_scene, python, sample, with_arrays
from torch._subclasses.fake_tensor import FakeTensorMode

import torchrs
from torchrs._base import fusing
from torchrs._pipeline.export import real_graph

(LAB, IN_LAB) = sample("raytraced_lab")
OFFICE = sample("raytraced_office")[0]
PAPER = torchrs.Scene.load("paper")
KINDS = {
    "a hall": hall_scene(),
    "dense multipath and no sync": PAPER.replace(sync="none"),
    "unlike arrays and no height": with_arrays(OFFICE, "unlike").replace(ue_height_m=None),
    "listed antennas and a tolerance": with_arrays(OFFICE, "free").replace(tolerance={"stripe_position_m": 0.002}),
    "few subcarriers": OFFICE.replace(subcarriers={"count": 8, "spacing_hz": 12e6}, sync="clock"),
}
LOOKS_AT_VALUES = ("nonzero", "_local_scalar_dense", "unique", "masked_select", "eigh", "index_add", "cumsum")


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_scene_has_fixed_shapes_and_a_real_form(kind):
    estimator = torchrs.Estimator(KINDS[kind], "general", 0)
    y = torchrs.simulate(KINDS[kind], None, [25, 10], seed=0, scatterers=0).y
    graph = real_graph(estimator._pipeline, 2)[0]
    expected = estimator(y)
    assert not any(word in str(node.target) for node in graph.steps for word in LOOKS_AT_VALUES)
    result = graph(y)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(graph(y), result, atol=0, rtol=0, equal_nan=True)
    torch.testing.assert_close(result["position"], expected.position, atol=1e-5, rtol=0)
    torch.testing.assert_close(result["confidence"], expected.confidence, atol=1e-3, rtol=0)


def test_a_zeroed_column_at_the_carrier_is_missing_and_any_other_is_invalid():
    estimator = torchrs.Estimator(LAB, "general", 0)
    y = IN_LAB.y[:3].clone()
    y[1, ..., LAB.subcarrier_indices.index(0)] = 0
    y[2, ..., 3] = 0
    found = real_graph(estimator._pipeline, 3)[0](y)
    expected = estimator(y)
    torch.testing.assert_close(found["position"][:2], expected.position[:2], atol=1e-5, rtol=0)
    assert found["status"].tolist() == [0, 0, 3]


class OnGpu(torch.fx.Interpreter):
    def call_function(self, target, *given):
        words, options = torch.fx.node.map_aggregate(given, lambda v: "cuda:0" if isinstance(v, torch.device) else v)
        return target(*words, **options)


def devices_on_a_fake_gpu(program):
    """Fake tensors hold no values, so a wait fails, and so does a table that is made on the CPU."""
    inputs = [node.meta["val"] for node in program.graph.find_nodes(op="placeholder")]
    with FakeTensorMode():
        fakes = [torch.empty_strided(v.shape, v.stride(), dtype=v.dtype, device="cuda:0") for v in inputs]
        return {str(values.device) for values in OnGpu(program.graph_module).run(*fakes)}


def test_the_program_is_real_and_runs_without_torchrs_and_on_a_fake_gpu(tmp_path):
    y = IN_LAB.y[:6].clone()
    estimator = torchrs.Estimator(LAB, "general", 0)
    y[1] = 0
    y[2, 0, 0, 0] = torch.inf
    y[3, 2] = 0
    program = estimator.export(6)
    # AOTInductor refuses complex arithmetic, complex fills and complex constants.
    is_complex = [node for node in program.graph.nodes if getattr(node.meta.get("val"), "is_complex", bool)()]
    assert {str(node.target) for node in is_complex} == {"y", "aten.view_as_complex.default"}
    assert devices_on_a_fake_gpu(program) == {"cuda:0"}
    torch.export.save(program, tmp_path / "path.pt2")
    torch.save(y, tmp_path / "y.pt")
    script = """if True:
        import sys, torch
        run = torch.export.load("path.pt2").module()
        with torch.autocast("cpu", torch.bfloat16):
            torch.save(run(torch.load("y.pt")), "out.pt")
        assert "torchrs" not in sys.modules
    """
    done = python("-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = torch.load(tmp_path / "out.pt")
    expected = estimator(y)
    assert found["status"].tolist() == expected.status.tolist()
    assert found["status"][1:3].tolist() == [3, 3]
    torch.testing.assert_close(found["position"], expected.position, atol=1e-5, rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "reason"), [({"init": "grid"}, "joint fit"), ({"init": "general"}, "scatterers=0")]
)
def test_a_path_without_fixed_shapes_is_not_exported(options, reason):
    with pytest.raises(torchrs.InputError, match=reason):
        torchrs.Estimator(LAB, **options).export(4)


def test_a_compiled_batch_is_padded_to_a_power_of_two_and_the_solver_keeps_out_of_cuda_graphs(monkeypatch):
    modes = {}
    sizes = []

    def compiled(function, **options):
        modes[function.__name__] = options.get("mode")

        def call(*given):
            sizes.extend(len(value.y) for value in given if hasattr(value, "y"))
            return function(*given)

        return call

    monkeypatch.setattr(torch, "compile", compiled)
    monkeypatch.setattr(fusing, "_fused", fusing._Fused)  # without its cache
    torchrs.Estimator(LAB, "general", 0, compile="reduce-overhead", memory_bytes=10**10)(IN_LAB.y[:5])
    torchrs.Estimator(LAB, "grid", 0, compile="reduce-overhead")(IN_LAB.y[:2])
    assert sizes == [8]
    assert modes["locate"] == "reduce-overhead" != modes["_chain_rule"]
