"""Flags that cannot apply beside the others."""

import pytest


@pytest.mark.parametrize(
    "line",
    [
        "compare paper a.npz --sdnr-db=10",
        "compare paper --conjugate",
        "compare paper --init grid --grid-step 0.01",
        "simulate paper -o a.npz --speed 1",
        "estimate paper a.npz -o b.npz --grid-step 0.02",
        "track paper a.npz -o b.npz --scatterers 1 --max-scatterers 2",
        "bounds paper --position 1 1 1 --map-size 9",
        "train paper -o net --ignore-truth",
        "coverage paper -o out --sdnr-db 5 --noise-figure-db 7",
    ],
)
def test_a_flag_that_cannot_apply_is_refused(cli, line):
    code, _, err = cli(*line.split())
    flag = [word for word in line.split() if word.startswith("--")][-1].partition("=")[0]
    assert code == 2
    assert f"error: {flag} " in err
