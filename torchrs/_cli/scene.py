"""`torchrs scene`: summarise a scene and warn of likely mistakes. It can also draw it, or write it with comments."""

from argparse import Namespace

from torchrs import InputError, Scene
from torchrs._base.paths import PICTURES, check_output, write_text
from torchrs._cli.printing import print_pairs
from torchrs._scene.describe import commented, concerns, summary


def run(options: Namespace) -> None:
    """Print the scene's summary and its likely mistakes, and write any copy or floor plan of it."""
    scene = Scene.load(options.scene)
    if options.plot:
        check_output(options.plot, PICTURES, [options.scene])
    if options.output and check_output(options.output, (".yaml", ".yml"), [options.scene]).exists():
        raise InputError(f"{options.output} exists, and may hold your edits. Remove it or choose another name.")
    print_pairs(summary(scene))
    for concern in concerns(scene):
        print(f"warning: {concern}")
    if options.output:
        write_text(options.output, commented(scene))
        print(f"wrote {options.output}")
    if options.plot:
        from torchrs._plots.room import draw_scene

        draw_scene(options.plot, scene)
        print(f"wrote {options.plot}")
