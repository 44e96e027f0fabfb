"""torchrs simulate"""

import math
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import check_output, check_space
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import note
from torchrs._files.snapshots import STREAMED, SUFFIXES, write_pieces
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.simulation import simulate_pieces
from torchrs._model.snapshots import Snapshots
from torchrs._model.walks import draw_walks
from torchrs._scene import Scene


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    output = check_output(options.output, SUFFIXES, [options.scene])
    sampler = Sampler(SignalModel(scene), options.seed)
    count = options.count
    walks = None
    if options.walk:
        steps = -(
            -limits.check_count("--count", count, 1, limits.SNAPSHOTS)
            // limits.check_count("--ues", options.ues, 1, 10**6)
        )
        walks = draw_walks(sampler, options.ues, steps, options.interval, options.speed, options.scatterers)
        walks = {name: values[:count] for name, values in walks.items()}
    pieces = simulate_pieces(
        sampler,
        count,
        options.sdnr_db,
        options.scatterers,
        coherent=not options.noncoherent,
        blocked=options.blocked,
        draw_tolerance=options.draw_tolerance,
        walks=walks,
    )
    size = 8 * count * math.prod(scene.shape)
    if output.suffix.lower() not in STREAMED and size > limits.MEMORY_BYTES // 4:
        raise InputError(
            f"--count {count:,} makes {size / 2**30:.1f} GiB, over the {limits.MEMORY_BYTES // 2**32} GiB limit "
            f"for {output.suffix}. Write a .h5 file, which is made in pieces."
        )
    check_space(output, size)
    with progress_bar("Simulating", count) as advance:
        write_pieces(output, _counted(pieces, advance), count)
    if output.suffix.lower() == ".npy":
        note("A .npy file holds y alone. Write .npz or .h5 to keep the truth.")
    print(f"wrote {count} snapshots of shape {list(scene.shape)} at {options.sdnr_db:g} dB to {output}")


def _counted(pieces: Iterable[Snapshots], advance: Callable[[int], None]) -> Iterator[Snapshots]:
    for piece in pieces:
        yield piece
        advance(len(piece))
