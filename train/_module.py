"""The Lightning module of an initializer. It builds or loads a network, and leaves the rest to that network's task."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._frontends.initializers.checkpoint import load_checkpoint, save_checkpoint, shipped
from torchrs._frontends.initializers.scene_network import Architecture, Network, check_learnable
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.network.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.network.scope import outside_scope
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_default_device
from torchrs._scene import Scene, SceneLike

from ._batch import TrainingBatch
from ._config import TrainingConfig, as_config
from ._schedule import ScheduledModule
from ._tasks import task_for

_ARCHITECTURE_SETTINGS = ("width", "depth", "hypotheses")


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
        config = as_config(config)
        self._scene = _as_scene(scene)
        self._model = None if self._scene is None else SignalModel(self._scene)
        self._network = _network_to_train(self._model, config, network, start_from)
        self._task = task_for(self._network, self._model, config)
        self.config = self._task.config
        config._warn_if_set(self._task.unused_settings, "The general network")
        if network is not None or start_from is not None:
            config._warn_if_set(_ARCHITECTURE_SETTINGS, "A network that is given")
        # These are plain values, so that a Lightning checkpoint opens without unpickling.
        hyperparameters = {
            "scene": None if self._scene is None else self._scene.to_dict(),
            "config": self.config.model_dump(mode="json"),
            "start_from": None if start_from is None else str(start_from),
        }
        self.save_hyperparameters(hyperparameters, logger=False)

    def __repr__(self) -> str:
        weights = sum(weight.numel() for weight in self._network.parameters())
        return f"InitializerModule({self._scene!r},\n    {type(self._network).__name__} with {weights:,} weights)"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`Module.to`, as far as the task allows it. By default only the device changes."""
        return super()._apply(self._task.conversion(fn), recurse)

    def forward(self, y: Values) -> Start:
        """The network's guesses, with their gradients, for complex snapshots [B, N, M, K] in any scale."""
        return self._task.guesses(y, self.device)

    def training_step(self, batch: TrainingBatch, batch_index: int) -> Tensor:
        """The batch's mean loss, which is logged as `train_loss` for each epoch."""
        with self._task.step_context(self.device, self.global_step, self.global_rank):
            loss = self._task.loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch["y"]))
        return loss

    def validation_step(self, batch: TrainingBatch, batch_index: int) -> None:
        """Gather the errors of the network and of its baseline, which are logged when the epoch ends."""
        with self._task.step_context(self.device, self.global_step, self.global_rank):
            self._task.validate(batch)
        self._task.measure_baseline(batch, batch_index)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self._task.validation_metrics())

    def export(self, path: PathLike, command: str = "torchrs.train") -> None:
        """Write the weights as a checkpoint that `Estimator(checkpoint=)` reads, noting what made them.

        It names the scene that the weights are valid for, unless they serve any.
        """
        training = self.config.model_dump(mode="json")
        training["steps_taken"] = self.global_step
        training["start_from"] = self.hparams["start_from"]
        save_checkpoint(path, self._network, command, self.config.seed, training, scene=self._task.fixed_scene)


def _as_scene(scene: SceneLike | dict[str, Any] | None) -> Scene | None:
    """The Scene that an argument names. A Lightning checkpoint holds it as a dict."""
    if isinstance(scene, dict):
        return Scene.from_dict(scene)
    return None if scene is None else Scene.load(scene)


def _network_to_train(
    model: SignalModel | None, config: TrainingConfig, user_network: nn.Module | None, start_from: PathLike | None
) -> nn.Module:
    """A checkpoint's network, or the user's, or a new one: for the scene of `model`, or without it for any room."""
    if user_network is not None and (model is None or not isinstance(user_network, nn.Module)):
        raise InputError("network must be an instance of torch.nn.Module, and it needs a scene.")
    if start_from is not None:
        return _loaded_network(start_from, model, user_network)
    if user_network is not None:
        return user_network
    if model is None:
        config = config._for_general()  # the keys that were not set take the general network's defaults
        return GeneralNetwork(GeneralArchitecture(width=config.width, depth=config.depth, fits="whitened"), config.seed)
    check_learnable(model.scene)
    architecture = Architecture.for_scene(model.scene, config.width, config.depth, config.hypotheses)
    return Network(model, architecture, config.seed)


def _loaded_network(checkpoint: PathLike, model: SignalModel | None, user_network: nn.Module | None) -> nn.Module:
    """The checkpoint's network, ready to train. A user's network takes its weights, and keeps any frozen layers."""
    path = shipped(scene=None) if checkpoint == "general" else checkpoint
    network, _ = load_checkpoint(path, model, user_network)
    if isinstance(network, RadioMap):
        raise InputError(f"{checkpoint} is a radio map, which is always trained anew. Leave --from out.")
    if isinstance(network, GeneralNetwork):
        # The training whitens each link by its dense multipath before the fit, whatever these weights were trained on.
        # An estimator reads `fits` to do the same.
        network.architecture = network.architecture.model_copy(update={"fits": "whitened"})
        scope = None if model is None else outside_scope(model.scene)
        if scope:
            raise InputError(f"The general network is trained for {scope}, so it cannot be adapted to this scene.")
    if user_network is None:
        network.train().requires_grad_(True)
    return network
