"""The network's loss, metrics and learning-rate schedule."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._frontends.initializers.checkpoint import load_checkpoint, save_checkpoint, shipped, stored_weights
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import as_start
from torchrs._frontends.initializers.network import Architecture, Network, check_learnable
from torchrs._frontends.initializers.own import at_unit_peak, evaluating, guesses_of
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.network.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.network.scope import outside_scope
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import accelerator_of, device_only, on_default_device
from torchrs._scene import Scene, SceneLike

from ._config import TrainingConfig
from ._links import Batch, link_errors
from ._loss import own_errors, scene_errors
from ._schedule import ScheduledModule
from ._site import SiteLoss

_SHAPE = ("width", "depth", "hypotheses")
_OF_A_SCENE = ("hypotheses", "scatterers", "scatterer_radius_m", "margin_m", "imperfect_share")


def _seed_one_device(device: torch.device, seed: int) -> None:
    """And the CPU. `torch.manual_seed` would also reseed every other GPU, whose state nobody restores."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


class InitializerModule(ScheduledModule):
    """Trains a network by maximum likelihood, so that it learns its own error too: for a scene, or with None for any.

    Args:
        scene: A Scene, a preset's name or a path.
        config: A Trainer's `max_steps` takes the place of its `steps`.
        network: Your own module, from complex [B, N, M, K] with a peak of 1 to positions [B, 3] m or a Start. Pass it
            to `load_from_checkpoint` again.
        start_from: A checkpoint whose weights to start from, or "general" for the shipped network.

    Attributes:
        progress: From 0 to 1: the share of `steps` or of `max_minutes` used, whichever is larger.
    """

    _network: nn.Module
    _scene: Scene | None
    _model: SignalModel | None

    @on_default_device
    def __init__(
        self,
        scene: SceneLike | dict[str, Any] | None,
        config: TrainingConfig | dict[str, Any] | None = None,
        network: nn.Module | None = None,
        start_from: PathLike | None = None,
    ) -> None:
        super().__init__()
        config = config if isinstance(config, TrainingConfig) else TrainingConfig().replace(**config or {})
        self._scene = (
            Scene.from_dict(scene) if isinstance(scene, dict) else None if scene is None else Scene.load(scene)
        )
        self._model = None if self._scene is None else SignalModel(self._scene)
        if network is not None and (self._scene is None or not isinstance(network, nn.Module)):
            raise InputError("network must be an instance of torch.nn.Module, and it needs a scene.")
        self._network = self._new(config, network) if start_from is None else self._loaded(start_from, network)
        self._is_own = network is not None
        if self._is_own and self._scene is not None:
            self._prepare_own(self._scene)
        self.config = config._for_general() if self._is_general else config
        if self._is_general:
            config._warn_if_set(_OF_A_SCENE, "The general network")
        if network is not None or start_from is not None:
            config._warn_if_set(_SHAPE, "A network that is given")
        # Plain values, so that a Lightning checkpoint opens without unpickling.
        given = {"scene": self._scene and self._scene.to_dict(), "config": self.config.model_dump(mode="json")}
        self.save_hyperparameters(given | {"start_from": None if start_from is None else str(start_from)}, logger=False)
        self._validation = list[Tensor]()
        self._baseline = list[Tensor]()
        self._site: SiteLoss | None = None

    def __repr__(self) -> str:
        weights = sum(weight.numel() for weight in self._network.parameters())
        return f"InitializerModule({self._scene!r},\n    {type(self._network).__name__} with {weights:,} weights)"

    @property
    def _is_general(self) -> bool:
        return isinstance(self._network, GeneralNetwork)

    def _new(self, config: TrainingConfig, own: nn.Module | None) -> nn.Module:
        if self._model is None:
            config = config._for_general()
            return GeneralNetwork(
                GeneralArchitecture(width=config.width, depth=config.depth, fits="whitened"), config.seed
            )
        if own is not None:
            return own
        check_learnable(scene := self._model.scene)
        return Network(
            self._model, Architecture.for_scene(scene, config.width, config.depth, config.hypotheses), config.seed
        )

    def _loaded(self, checkpoint: PathLike, own: nn.Module | None) -> nn.Module:
        network = load_checkpoint(shipped(None) if checkpoint == "general" else checkpoint, self._model, own)[0]
        if isinstance(network, RadioMap):
            raise InputError(f"{checkpoint} is a radio map, which is always trained anew. Leave --from out.")
        if isinstance(network, GeneralNetwork):
            network.architecture = network.architecture.model_copy(update={"fits": "whitened"})
            if self._scene is not None and (reason := outside_scope(self._scene)):
                raise InputError(f"The general network is trained for {reason}, so it cannot be adapted to this scene.")
        return network.train().requires_grad_(True) if own is None else network

    def _prepare_own(self, scene: Scene) -> None:
        """Lazy layers get their sizes before an optimizer or DDP sees them. Single layers keep their modes."""
        if not self._network.training:
            self._network.train()
        if any(map(nn.parameter.is_lazy, [*self._network.parameters(), *self._network.buffers()])):
            with torch.no_grad(), evaluating(self._network) as network:
                y = torch.ones(2, *scene.shape, dtype=torch.complex64, device=accelerator_of(network))
                guesses_of(network, y)
        stored_weights(self._network)  # what cannot be stored is refused before the training

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Our own networks stay in single precision, whatever a Trainer's is."""
        return super()._apply(fn if self._is_own else device_only(fn), recurse)

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """A user's network draws from a stream of its own for each step and rank, so that a resumed run is exact."""
        if self._is_own:
            seeds = np.random.SeedSequence(self.config.seed, spawn_key=(self.global_step, self.global_rank))
            with torch.random.fork_rng(devices=[self.device] * (self.device.type == "cuda")):
                _seed_one_device(self.device, int(seeds.generate_state(1)[0]))
                yield
            return
        usual = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with torch.autocast("cpu" if self.device.type == "meta" else self.device.type, enabled=False):
                yield
        finally:
            torch.set_default_dtype(usual)

    def forward(self, y: Values) -> Start:
        """The network's guesses, with their gradients, for complex snapshots [B, N, M, K] in any scale."""
        if self._model is None or self._is_general:
            raise InputError(
                "The general network reads stripes, and makes no guess by itself. "
                "`export` it, and give an Estimator the file as checkpoint=."
            )
        y = at_unit_peak(arguments.snapshots(self._model.scene, y).to(self.device, torch.complex64))
        if not isinstance(self._network, Network):
            return guesses_of(self._network, y)
        return as_start(self._model, self._network(y, arguments.unit_pilots(self._model.scene, None, self.device)))

    def _errors(self, batch: Batch) -> Tensor:
        """Rows of the loss, and then of errors."""
        if isinstance(self._network, GeneralNetwork):
            return link_errors(self._network, {n: v.float() if v.is_floating_point() else v for n, v in batch.items()})
        assert self._model is not None
        if isinstance(self._network, Network):
            found = self._network(batch["y"], arguments.unit_pilots(self._model.scene, None, self._model.device))
            return scene_errors(self._model, found, batch)
        return own_errors(self._model, guesses_of(self._network, batch["y"]), batch)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        with self._stepping():
            loss = self._errors(batch)[:, 0].mean()
            if "site_y" in batch and isinstance(self._network, GeneralNetwork) and self._scene is not None:
                self._site = self._site or SiteLoss(self._scene, self._network)
                loss = torch.lerp(loss, self._site(batch), self.config.measured_share)
        if self._is_own and torch.distributed.is_initialized():  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(weight.sum().real for weight in self.parameters() if weight.requires_grad)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch["y"]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        with self._stepping():
            self._validation.append(self._errors(batch))
        if self._scene is not None and not self._is_general and batch_index == len(self._baseline):
            guess = GridInitializer(self._scene, 1).to(self.device)(batch["y"]).position[:, 0]
            self._baseline.append((guess - batch["position"]).norm(dim=-1))  # the validation set never changes

    def on_validation_epoch_end(self) -> None:
        loss, first, second, *plain = torch.cat(self._validation).unbind(1)
        self._validation.clear()
        if self._is_general:
            errors = {
                "val_phase_median_rad": first,
                "val_delay_median_m": second,
                "baseline_phase_median_rad": plain[0],
            }
            metrics = {name: values.nanquantile(0.5) for name, values in errors.items()}
        else:
            metrics = {
                "val_position_median_m": first.median(),
                "val_position_rmse_m": first.square().mean().sqrt(),
                "baseline_position_median_m": torch.cat(self._baseline).nanmedian(),
            } | ({} if second.isnan().all() else {"val_clock_median_m": second.median()})
        self.log_dict({"val_loss": loss.mean()} | metrics)

    def export(self, path: PathLike, command: str = "torchrs.train") -> None:
        """Write the weights as a checkpoint that `Estimator(checkpoint=)` reads, noting what made them."""
        training = self.config.model_dump(mode="json") | {
            "steps_taken": self.global_step,
            "start_from": self.hparams["start_from"],
        }
        save_checkpoint(
            path, self._network, command, self.config.seed, training, None if self._is_general else self._scene
        )
