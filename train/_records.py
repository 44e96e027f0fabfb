"""What a run shows and leaves behind: its progress bar, its log, its curves, and the state to resume from."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import lightning
from lightning.pytorch.callbacks import Callback

from torchrs._base.paths import whole_file
from torchrs._plots.training import draw_training
from torchrs._studies.tables import write_csv

STATE = "resume.ckpt"
LOG = Path("log", "version_0", "metrics.csv")
CURVES = "curves.png"
PROGRESS_TICKS = 1000  # a count for the whole run. The host waits for the device once in each tick.


class _Headline(NamedTuple):
    """The validation error that a run shows, and what it is compared with."""

    metric: str
    baseline_metric: str
    unit: str
    baseline_name: str


_HEADLINES = (
    _Headline("val_position_median_m", "baseline_position_median_m", "m", "the grid"),
    _Headline("val_phase_median_rad", "baseline_phase_median_rad", "rad", "the plain fit"),
)


class Records(Callback):
    """Keeps a run's records in its `folder`. The log has a row for each epoch, and a resumed run goes on in it.

    `advance(ticks, text)` moves the progress bar. The module that is trained has a `progress` from 0 to 1.
    """

    def __init__(self, folder: Path, advance: Callable[..., None]) -> None:
        self.folder = folder
        self.advance = advance
        self.ticks_shown = 0
        self.validation_text = ""
        self.rows: list[dict[str, float]] = []

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        """On resuming, take over the log's whole rows up to the step that the run goes on from."""
        if not trainer.global_step or not (self.folder / LOG).exists():
            return
        with (self.folder / LOG).open(newline="", encoding="utf-8") as file:
            for cells in csv.DictReader(file):
                row = {name: float(cell) for name, cell in cells.items() if cell}
                if row["step"] <= trainer.global_step and {"train_loss", "val_loss"} <= row.keys():
                    self.rows.append(row)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        """Move the progress bar. The loss is read only then, since reading it makes the host wait."""
        ticks = int(PROGRESS_TICKS * module.progress)
        if ticks > self.ticks_shown:
            text = f"step {trainer.global_step}, loss {float(outputs['loss']):.3f}{self.validation_text}"
            self.advance(ticks - self.ticks_shown, text)
            self.ticks_shown = ticks

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Show and log the epoch's metrics, and save the state of an unfinished run."""
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        for headline in _HEADLINES:
            if headline.metric in metrics:
                baseline = f"{headline.baseline_name}: {metrics[headline.baseline_metric]:.3g}"
                self.validation_text = f", validation {metrics[headline.metric]:.3g} {headline.unit} ({baseline})"
        if trainer.is_global_zero:
            self.rows.append({"epoch": len(self.rows), "step": trainer.global_step} | metrics)
            (self.folder / LOG).parent.mkdir(parents=True, exist_ok=True)
            write_csv(self.folder / LOG, self.rows)
        if module.progress < 1:
            self._save_state(trainer)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Draw the log's curves."""
        for headline in _HEADLINES:
            if self.rows and headline.metric in self.rows[-1]:
                draw_training(self.folder / CURVES, self.rows, *headline)

    def _save_state(self, trainer: lightning.Trainer) -> None:
        """Write the state whole or not at all. Every rank must call Lightning, but only the first writes."""
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.folder / STATE, weights_only=False)
            return
        with whole_file(self.folder / STATE) as scratch:
            trainer.save_checkpoint(scratch, weights_only=False)
