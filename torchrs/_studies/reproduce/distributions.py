"""The distributions of the errors of the position, the clock and the scatterer, in the paper's Monte Carlo experiment.

All errors are in metres, and the clock's is times the speed of light. The `METHODS` are the paper's three stages and
the default estimator.
"""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchrs._plots.style import ecdf, picture
from torchrs._studies import metrics
from torchrs._studies.reproduce.common import Reproduction, Section
from torchrs._studies.reproduce.trials import METHODS, trial_errors
from torchrs._studies.tables import markdown

_QUANTITIES = ("position", "clock", "scatterer")
_DASHES = {0: "--", 20: "-"}  # for each SDNR in dB that is shown
_PAPERS_FINDINGS = (
    "**The paper** finds centimetres for RML and millimetres for JML most of the time, with outliers in position, "
    "smooth curves for the clock, and scatterers within a metre at high SDNR."
)
_REMARKS = (
    "The steps in the position curves are wrong carrier cycles. Scatterer errors are in three dimensions, "
    "and mostly in height: the paper's wavefront has no elevation, and 10 MHz resolves little. The default "
    "estimator reports a scatterer only where it is significant, so at 0 dB it has none, and that error "
    "counts as infinite."
)


def figure(run: Reproduction, path: Path) -> Section:
    """Each method's empirical distribution of errors, at a low and a high SDNR."""
    trials = trial_errors(run, list(_DASHES))
    rows = []
    medians = []
    with picture(path, (12, 5), 1, 3, legend=2, sharey=True) as panels:
        for panel, quantity in zip(panels, _QUANTITIES, strict=True):
            for level, dashes in _DASHES.items():
                errors = {name: trials[level][name][quantity] for name in METHODS}
                medians.append([quantity, level, *map(metrics.median, errors.values())])
                for name, method in METHODS.items():
                    ecdf(
                        panel, errors[name], color=method.colour, linestyle=dashes, label=f"{method.label}, {level} dB"
                    )
                    rows += _rows({"quantity": quantity, "method": name, "sdnr_db": level}, errors[name])
            panel.set_xlabel(f"{quantity.capitalize()} error (m)")
            panel.label_outer()
    table = markdown(["Median error (m)", "dB", *(f"our {name}" for name in METHODS)], medians)
    return Section("Error distributions", rows, f"{_PAPERS_FINDINGS}\n\n{table}\n\n{_REMARKS}")


def _rows(labels: dict[str, Any], errors: Tensor) -> list[dict[str, Any]]:
    """A row of the CSV file for each error in rising order, with the share of the errors up to it."""
    ranked = enumerate(errors.sort().values.tolist(), 1)
    return [labels | {"error_m": error, "share": rank / len(errors)} for rank, error in ranked]
