"""Write the snapshots and complex128 results that `torchrs selftest` compares with.

python benchmarks/store_selftest.py

Run it after a change that is meant to move estimates by over 0.1 mm. It refuses results that miss the truth.
"""

import numpy as np

import torchrs
from torchrs._studies.selftest import CASES, INTERVAL, STEPS, STORED, prepared

if __name__ == "__main__":
    arrays = {}
    for name, (preset, *_) in CASES.items():
        walks = torchrs.simulate_walks(preset, 3 if preset == "paper" else 2, STEPS, 25, seed=0, interval=INTERVAL)
        walks = walks[walks.ue.argsort(stable=True)]
        position = prepared(name, walks.y, "cpu", precision="double")().position
        if (position - walks.position).norm(dim=-1).quantile(0.9) > 5e-3:
            raise SystemExit(f"{name} misses the truth")
        arrays |= {preset: walks.y.numpy(), name: position.numpy()}
    np.savez_compressed(STORED, **arrays)
