"""The package's listing, short reprs, and the modes of compilation."""

import pytest

import torchrs
from torchrs._base.fusing import without_cuda_graphs
from torchrs._base.reprs import brief


def test_completion_offers_the_names_that_are_loaded_on_first_use():
    assert {"Estimator", "load_snapshots", "plot", "train"} <= set(dir(torchrs))


def test_a_repr_counts_a_collections_entries():
    assert brief("Result", {"rows": [1, 2, 3], "absent": None}) == "Result(rows=<3 entries>)"


@pytest.mark.parametrize(("mode", "expected"), [("max-autotune", "max-autotune-no-cudagraphs"), (False, False)])
def test_a_mode_of_compilation_loses_only_its_cuda_graphs(mode, expected):
    assert without_cuda_graphs(mode) == expected
