"""A pretended CUDA device. Tensors stay on the CPU and keep their values, but are marked, and follow CUDA's rules.

Mixing a marked tensor with an unmarked one fails, as does handing it to NumPy, drawing it from the CPU's generator, or
any operation that CUDA refuses in deterministic mode. Nothing is known of CUDA's own kernels.
"""

import functools
import warnings
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._pytree import tree_leaves

from torchrs._model import signal, tables

GPU = torch.device("cuda", 0)
CPU = torch.device("cpu")


def remote(value):
    return getattr(value, "_on_gpu", False)


def _names_gpu(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


def _is_nondeterministic(name, args, kwargs):
    """From the list under `torch.use_deterministic_algorithms`. `nanmedian` shares the kernel of `median`."""
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in kwargs or "axis" in kwargs
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point() or args[0].is_complex()
    if name == "bincount":
        return len(args) > 1 or kwargs.get("weights") is not None
    if name in ("scatter_reduce", "scatter_reduce_"):
        return kwargs.get("reduce", args[-1]) == "prod"
    if name in ("grid_sample", "adaptive_avg_pool2d", "adaptive_max_pool2d", "interpolate"):
        return args[0].requires_grad and kwargs.get("mode") != "nearest"
    return name in ("kthvalue", "histc", "put", "put_", "nll_loss")  # kthvalue in earlier versions of torch


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator._on_gpu = _names_gpu(device)
        return generator

    def __init__(self, device="cpu"):
        pass


class _Rules(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.batches = {}  # the largest one that each factorisation got

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if name == "__get__" and remote(args[0]):
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if func.__self__.__name__ in answers:
                return answers[func.__self__.__name__]
        if name in ("_parse_to", "device", "_has_compatible_shallow_copy_type"):
            return func(*args, **kwargs)
        if func in _device._device_constructors() and kwargs.get("device") is None and _device.CURRENT_DEVICE:
            kwargs["device"] = _device.CURRENT_DEVICE  # `set_default_device` would add it only after this mode
        tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
        devices = [
            v for v in [*(args if name == "to" else ()), kwargs.get("device")] if isinstance(v, str | torch.device)
        ]
        there = any(map(remote, tensors))
        if name in ("to", "type_as") and isinstance(args[-1], torch.Tensor) and len(args) == 2:
            there = remote(args[1])
        elif devices or name == "cpu":
            there = any(map(_names_gpu, devices))
            args = [CPU if _names_gpu(value) else value for value in args]
            kwargs |= {"device": CPU} if "device" in kwargs else {}
        elif there:
            self._check(name, args, kwargs, tensors)
        if kwargs.get("generator") is not None and remote(kwargs["generator"]) != there:
            raise RuntimeError(f"{name} got a generator of another device")
        result = func(*args, **kwargs)
        if name in ("to", "cpu", "as_tensor") and result is args[0] and remote(result) != there:
            result = result if torch.nn.parameter.is_lazy(result) else result.clone()
        if name == "__set__" and func.__self__.__name__ == "data":  # as `nn.Module.to` moves a weight
            args[0]._on_gpu = remote(args[1])
        for value in tree_leaves(result):
            if isinstance(value, torch.Tensor) and there:
                value._on_gpu = True
        return result

    def _check(self, name, args, kwargs, tensors):
        if name.startswith("linalg_") and "norm" not in name:
            self.batches[name] = max(self.batches.get(name, 0), tensors[0].shape[:-2].numel())
        if _is_nondeterministic(name, args, kwargs):
            raise RuntimeError(f"{name} has no deterministic implementation on CUDA")
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError("a CUDA tensor was given to NumPy")
        if name in ("__getitem__", "__setitem__"):  # an index may lie on the CPU
            tensors = [args[0], *(value for value in args[2:] if isinstance(value, torch.Tensor))]
        if name not in ("copy_", "__set__") and any(value.ndim and not remote(value) for value in tensors):
            raise RuntimeError(f"{name} got tensors on the CPU and on CUDA")


def _model_in_this_thread(scene, device):
    """The pretence, like any mode of torch's, holds in one thread."""
    with torch.device("cpu"), torch.inference_mode(False):
        return signal.SignalModel(scene).to(device)


@contextmanager
def pretend_gpu():
    with (
        mock.patch("torch.Generator", _Generator),
        mock.patch.object(signal, "_shared_model", functools.cache(_model_in_this_thread)),
        mock.patch.object(
            tables, "_constant", functools.cache(tables._constant.__wrapped__)
        ),  # a real GPU's stay apart
        mock.patch("torch.cuda.mem_get_info", lambda device: (80 * 2**30, 80 * 2**30)),
        mock.patch("torch.cuda.current_device", lambda: 0),
        mock.patch("torch.cuda.get_device_name", lambda device: "a pretended GPU"),
        warnings.catch_warnings(),
        _Rules() as rules,
    ):
        warnings.filterwarnings("ignore", ".*CUDA is not available")
        yield rules
