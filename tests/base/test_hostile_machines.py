"""A full disk, little memory, a legacy console, no compiler, and the caller's own torch settings."""

import subprocess
import sys

import pytest
import torch
from helpers import LOOPBACK, python

import torchrs
from torchrs._base import fusing

linux = pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's resource limits")


@linux
def test_a_failed_hdf5_write_leaves_nothing(tmp_path):
    script = """if True:
        import resource, sys, torchrs._cli, torchrs._cli.simulate
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))
        sys.exit(torchrs._cli.main("simulate paper -o big.h5 --count 500".split()))
    """
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 2
    assert "big.h5 could not be written" in result.stderr
    assert not list(tmp_path.iterdir())


@linux
def test_a_memory_cap_names_the_option(tmp_path):
    torchrs.save_snapshots(tmp_path / "in.npy", torchrs.simulate("paper", 4096, seed=0))
    script = """if True:
        import resource, sys, torchrs._cli, torchrs._cli.estimate
        import numpy, scipy.linalg
        for solve in (numpy.linalg.solve, scipy.linalg.solve):  # OpenBLAS exits if its first buffer is refused
            solve(numpy.eye(300) + 1, numpy.eye(300))
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, used + 10**8))
        sys.exit(torchrs._cli.main("estimate paper in.npy -o out.npz".split()))
    """
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 2
    assert "--memory-mb" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_name_that_the_console_cannot_spell(tmp_path):
    command = [sys.executable, "-m", "torchrs", "scene", "paper", "-o", "pomiar_ł.yaml"]
    result = subprocess.run(command, cwd=tmp_path, env=LOOPBACK | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert result.returncode == 0
    assert b"wrote pomiar_" in result.stdout
    assert (tmp_path / "pomiar_ł.yaml").exists()


def test_the_callers_tf32_settings_come_back():
    script = """if True:
        import torch
        from torchrs._model.tables import full_precision
        levels = [torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]
        def state():
            with full_precision(torch.device("cpu")):
                assert all(level.fp32_precision in ("ieee", "none") for level in levels[1:])
            return [level.fp32_precision for level in levels]
        levels[0].fp32_precision = "tf32"
        assert state() == ["tf32"] * 3
        levels[0].fp32_precision = "ieee"
        assert state() == ["ieee"] * 3  # the children still follow their parent
        levels[0].fp32_precision, levels[1].allow_tf32 = "none", True
        assert state() == ["none", "tf32", "none"] and levels[1].allow_tf32
    """
    result = python("-c", script)
    assert result.returncode == 0, result.stderr


@pytest.fixture
def backend(monkeypatch):
    """Dynamo traces the kernels as ever, but this stands in for the C++ compiler, which takes a minute."""

    def use(function):
        real = torch.compile
        monkeypatch.setattr(torch, "compile", lambda kernel, **options: real(kernel, backend=function, **options))

    monkeypatch.setattr(fusing._Fused, "lacks_compiler", False)
    yield use
    fusing._fused.cache_clear()
    torch.compiler.reset()


def test_one_compilation_serves_all_batches_and_scatterer_counts(paper, backend):
    graphs = []
    backend(lambda graph, inputs: graphs.append(graph) or graph.forward)
    y = torchrs.simulate(paper, 24, 35, seed=0, scatterers=2).y
    compiled = torchrs.Estimator(paper, compile=True)
    torch.testing.assert_close(compiled(y).position, torchrs.Estimator(paper)(y).position, atol=1e-5, rtol=0)
    compiled(y[:7]), compiled(y[0])
    assert len(graphs) == 1


def test_without_a_compiler_it_warns_and_runs_eagerly(paper, backend):
    def missing(graph, inputs):
        raise FileNotFoundError("g++")

    backend(missing)
    y = torchrs.simulate(paper, 4, seed=0).y
    with pytest.warns(UserWarning, match="C\\+\\+ compiler"):
        found = torchrs.Estimator(paper, compile=True)(y)
    assert torch.equal(found.position, torchrs.Estimator(paper)(y).position)
