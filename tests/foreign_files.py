"""Snapshots in the files that other programs write."""

import h5py
import numpy as np
import scipy.io
import torch

import torchrs

AXES = ["snapshot", "stripe", "antenna", "subcarrier"]
SCENE = torchrs.Scene.load("paper")
SNAPSHOTS = torchrs.simulate(SCENE, 5, 30, seed=0)
Y = SNAPSHOTS.y.numpy()
FORMATS = ["npz", "npy", "pt", "mat", "v73.mat", "h5"]


def write(folder, kind, **arrays):
    path = folder / f"data.{kind}"
    native = {name: array.astype(array.dtype.newbyteorder("=")).copy() for name, array in arrays.items()}
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "npy":
        np.save(path, next(iter(arrays.values())))
    elif kind == "pt":
        torch.save({name: torch.from_numpy(array) for name, array in native.items()}, path)
    elif kind == "mat":
        scipy.io.savemat(path, native)
    else:
        with h5py.File(path, "w", userblock_size=0 if kind == "h5" else 512) as file:
            for name, array in arrays.items():
                if kind != "h5":
                    array = np.atleast_2d(array).T
                    if array.dtype.kind == "c":
                        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                file[name] = array
        if kind != "h5":
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
    return path
