"""What a run shows and leaves behind: its progress bar, its log, its curves, and the state to resume from."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback

from torchrs._base.paths import whole_file
from torchrs._plots.results import draw_training
from torchrs._studies.tables import write_csv

STATE = "resume.ckpt"
LOG = Path("log", "version_0", "metrics.csv")
CURVES = "curves.png"
_ERRORS = {"val_position_median_m": ("m", "the grid"), "val_phase_median_rad": ("rad", "the plain fit")}


class Records(Callback):
    """The log has a row for each epoch. A resumed run goes on in the same file."""

    def __init__(self, folder: Path, advance: Callable[..., None]) -> None:
        self.folder = folder
        self.advance = advance
        self.shown = 0
        self.validation = ""
        self.rows: list[dict[str, float]] = []

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.global_step and (self.folder / LOG).exists():
            with (self.folder / LOG).open(newline="", encoding="utf-8") as file:
                rows = [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(file)]
            self.rows = [
                row for row in rows if row["step"] <= trainer.global_step and {"train_loss", "val_loss"} <= row.keys()
            ]

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        done = int(1000 * module.progress)
        if done > self.shown:  # reading the loss makes the host wait
            self.advance(
                done - self.shown, f"step {trainer.global_step}, loss {float(outputs['loss']):.3f}{self.validation}"
            )
            self.shown = done

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        for name, (unit, baseline) in _ERRORS.items():
            if name in metrics:
                self.validation = (
                    f", validation {metrics[name]:.3g} {unit} ({baseline}: {metrics[f'baseline_{name[4:]}']:.3g})"
                )
        if trainer.is_global_zero:
            self.rows.append({"epoch": len(self.rows), "step": trainer.global_step} | metrics)
            (self.folder / LOG).parent.mkdir(parents=True, exist_ok=True)
            write_csv(self.folder / LOG, self.rows)
        if module.progress < 1:
            self._save_state(trainer)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        for name in (name for name in _ERRORS if self.rows and name in self.rows[-1]):
            draw_training(self.folder / CURVES, self.rows, name, *_ERRORS[name])

    def _save_state(self, trainer: lightning.Trainer) -> None:
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.folder / STATE, weights_only=False)  # only waits for the first rank
            return
        with whole_file(self.folder / STATE) as scratch:
            trainer.save_checkpoint(scratch, weights_only=False)
