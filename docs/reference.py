"""Build the API reference from the docstrings, with pdoc.

python docs/reference.py FOLDER

It fails on a public name without a docstring, and on a name or an annotation that pdoc cannot resolve.
"""

import sys
import warnings
from pathlib import Path

import pdoc

import torchrs

if __name__ == "__main__":
    for module in (torchrs, torchrs.paper, torchrs.plot, torchrs.train):
        for name in module.__all__:
            vars(module)[name] = member = getattr(module, name)  # pdoc does not see names that load on first use
            if not member.__doc__:
                sys.exit(f"{module.__name__}.{name} has no docstring")
    warnings.simplefilter("error", UserWarning)
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("torchrs", "torchrs.paper", "torchrs.plot", "torchrs.train", output_directory=Path(sys.argv[1]))
