"""`torchrs simulate`: write simulated snapshots with their truth, of UEs at random positions or on walks.

The `Sampler` holds the seeded random draws. `options` holds the flags that `parser.py` defines.
"""

import math
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from torch import Tensor

from torchrs import InputError, Scene, Snapshots
from torchrs._base import limits
from torchrs._base.paths import check_output, check_space
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import note
from torchrs._files.snapshots import STREAMED, SUFFIXES, write_pieces
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.simulation import simulate_pieces
from torchrs._model.walks import draw_walks

_SAMPLE_BYTES = 8  # of a complex64 number
_MOST_UES = 10**6  # a count that only refuses a mistake
# The largest file in a format that is written whole. A quarter is a design choice: joining the pieces and writing them
# takes several copies in memory.
_MOST_UNSTREAMED_BYTES = limits.MEMORY_BYTES // 4


def run(options: Namespace) -> None:
    """Write what `simulate` or `simulate_walks` gives, a piece at a time, so that a file may exceed the memory."""
    scene = Scene.load(options.scene)
    output = check_output(options.output, SUFFIXES, [options.scene])
    sampler = Sampler(SignalModel(scene), options.seed)
    count = options.count
    pieces = simulate_pieces(
        sampler,
        count,
        options.sdnr_db,
        options.scatterers,
        coherent=not options.noncoherent,
        blocked=options.blocked,
        draw_tolerance=options.draw_tolerance,
        walks=_walks(options, sampler) if options.walk else None,
    )
    _check_size(output, scene, count)
    with progress_bar("Simulating", count) as advance:
        write_pieces(output, _counted(pieces, advance), count)
    if output.suffix.lower() == ".npy":
        note("A .npy file holds y alone. Write .npz or .h5 to keep the truth.")
    print(f"wrote {count} snapshots of shape {list(scene.shape)} at {options.sdnr_db:g} dB to {output}")


def _walks(options: Namespace, sampler: Sampler) -> dict[str, Tensor]:
    """The true arrays of --count snapshots on walks, with one snapshot for each UE at each step.

    The last step may lack some UEs.
    """
    count = limits.check_count("--count", options.count, 1, limits.SNAPSHOTS)
    ues = limits.check_count("--ues", options.ues, 1, _MOST_UES)
    walks = draw_walks(sampler, ues, math.ceil(count / ues), options.interval, options.speed, options.scatterers)
    return {name: values[:count] for name, values in walks.items()}


def _check_size(output: Path, scene: Scene, count: int) -> None:
    """Refuse a file that would not fit on its disk, or in the memory if its format is written whole."""
    size = _SAMPLE_BYTES * count * math.prod(scene.shape)
    if output.suffix.lower() not in STREAMED and size > _MOST_UNSTREAMED_BYTES:
        raise InputError(
            f"--count {count:,} makes {size / 2**30:.1f} GiB, over the {_MOST_UNSTREAMED_BYTES // 2**30} GiB limit "
            f"for {output.suffix}. Write a .h5 file, which is made in pieces."
        )
    check_space(output, size)


def _counted(pieces: Iterable[Snapshots], advance: Callable[[int], None]) -> Iterator[Snapshots]:
    """The pieces, each reported to the progress bar once it is written."""
    for piece in pieces:
        yield piece
        advance(len(piece))
