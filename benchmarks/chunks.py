"""The operations of a chunk of 64 snapshots on the tests' pretended GPU, and its waits for the host. Prints Markdown.

python benchmarks/chunks.py
"""

import sys
from pathlib import Path

from counting import count_operations, count_waits
from scoring import load

import torchrs
from torchrs._studies.tables import markdown

if __name__ == "__main__":
    tests = Path(__file__).parents[1] / "tests"
    sys.path.append(str(tests))
    from pretend_gpu import GPU, pretend_gpu

    (lab, in_lab) = load(tests / "data" / "raytraced_lab")
    in_paper = torchrs.simulate("paper", 64, seed=2)
    repeated = in_lab.y.repeat(4, 1, 1, 1)[:64]
    rows = []
    cases = {
        "lab, general, no scatterers": (lab, repeated, "general", 0),
        "lab": (lab, repeated, "auto", "auto"),
        "paper, no scatterers": ("paper", in_paper.y, "auto", 0),
        "paper": ("paper", in_paper.y, "auto", "auto"),
    }
    with pretend_gpu():
        for name, (scene, y, init, scatterers) in cases.items():
            estimator = torchrs.Estimator(scene, init, scatterers).to(GPU)
            estimator(y)
            rows.append(
                [name, *(f"{count(lambda e=estimator, y=y: e(y)):,}" for count in (count_operations, count_waits))]
            )
    print(markdown(["case", "operations", "waits"], rows))
