"""The curves of a training run."""

import math
from collections.abc import Mapping, Sequence

from torchrs._base.paths import PathLike
from torchrs._plots.style import BLUE, GREY, ORANGE, picture


def draw_training(
    path: PathLike, rows: Sequence[Mapping[str, float]], error: str, baseline_error: str, unit: str, baseline_name: str
) -> None:
    """Save the losses against the step, and beside them the median errors, from the `rows` of a run's log.

    `error` and `baseline_error` name the log's columns for the network and for the method that it is compared with.
    """

    def column(name: str) -> list[float]:
        return [row.get(name, math.nan) for row in rows]

    steps = column("step")
    with picture(path, size=(9, 4), rows=1, columns=2) as (loss_panel, error_panel):
        loss_panel.plot(steps, column("train_loss"), "o-", color=BLUE, label="Training")
        loss_panel.plot(steps, column("val_loss"), "s-", color=ORANGE, label="Validation")
        loss_panel.set(xlabel="Step", ylabel="Loss")
        error_panel.plot(steps, column(error), "s-", color=ORANGE, label="Validation")
        error_panel.plot(steps, column(baseline_error), "x--", color=GREY, label=baseline_name.capitalize())
        error_panel.set(xlabel="Step", ylabel=f"Median error ({unit})", ylim=(0, None))
