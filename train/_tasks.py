"""What differs between the kinds of network that `InitializerModule` trains: a class for each.

A task runs its network, and knows its loss and its validation metrics. It is no `nn.Module`, so it adds no key to a
`state_dict`: the Lightning module owns the network and the signal model, and moves them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchrs._base.errors import InputError
from torchrs._frontends.initializers.checkpoint import stored_weights
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import as_start
from torchrs._frontends.initializers.scene_network import Network
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.initializers.user_network import at_unit_peak, evaluating, guesses_of
from torchrs._frontends.network.network import GeneralNetwork
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import accelerator_of, device_only
from torchrs._scene import Scene

from ._batch import TrainingBatch
from ._config import TrainingConfig
from ._guess_loss import GuessErrors, hypothesis_errors, start_errors
from ._link_loss import LinkErrors, link_errors
from ._schedule import step_seed
from ._site_loss import SiteLoss

Conversion = Callable[[Tensor], Tensor]


class Task(ABC):
    """A network with its loss and its validation. By default it stays in single precision, whatever a Trainer's is.

    Attributes:
        config: The settings, with this kind of network's defaults.
        fixed_scene: The scene that the weights are valid for, or None if they serve any.
        unused_settings: Keys of the settings that this kind of network ignores.
    """

    config: TrainingConfig
    fixed_scene: Scene | None = None
    unused_settings: tuple[str, ...] = ()

    @abstractmethod
    def guesses(self, y: Values, device: torch.device) -> Start:
        """The network's guesses, with their gradients, for complex snapshots [B, N, M, K] in any scale."""

    @abstractmethod
    def loss(self, batch: TrainingBatch) -> Tensor:
        """The scalar to minimise."""

    @abstractmethod
    def validate(self, batch: TrainingBatch) -> None:
        """Remember the network's errors on a batch of the validation set."""

    @abstractmethod
    def measure_baseline(self, batch: TrainingBatch, batch_index: int) -> None:
        """Remember the errors of a method without a network, on a batch of the validation set."""

    @abstractmethod
    def validation_metrics(self) -> dict[str, Tensor]:
        """The metrics of the batches since the last call, by the names that they are logged under."""

    def conversion(self, requested: Conversion) -> Conversion:
        """What `Module.to` applies to each tensor, in place of the `requested` change of device and dtype."""
        return device_only(requested)

    @contextmanager
    def step_context(self, device: torch.device, step: int, rank: int) -> Iterator[None]:
        """Surrounds each call of `loss` and `validate`."""
        default_dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False):
                yield
        finally:
            torch.set_default_dtype(default_dtype)


class GeneralTask(Task):
    """The network for any room. It learns to correct each stripe's fit, from UE-stripe pairs in random rooms.

    Its loss is the negative log-likelihood of the true line of sight under the network's answers, as in `_link_loss`.
    """

    unused_settings = ("hypotheses", "scatterers", "scatterer_radius_m", "margin_m", "imperfect_share")

    def __init__(self, network: GeneralNetwork, config: TrainingConfig) -> None:
        self.network = network
        self.config = config._for_general()
        self._validation_errors: list[LinkErrors] = []

    def guesses(self, y: Values, device: torch.device) -> Start:
        raise InputError(
            "The general network reads stripes, and makes no guess by itself. "
            "`export` it, and give an Estimator the file as checkpoint=."
        )

    def loss(self, batch: TrainingBatch) -> Tensor:
        return self._errors(batch).loss.mean()

    def validate(self, batch: TrainingBatch) -> None:
        self._validation_errors.append(self._errors(batch))

    def measure_baseline(self, batch: TrainingBatch, batch_index: int) -> None:
        """The baseline is the fit that the network corrects, so `validate` has it already."""

    def validation_metrics(self) -> dict[str, Tensor]:
        """The mean loss, and median errors over the UE-stripe pairs with a clear line of sight."""
        errors = LinkErrors(*_joined_columns(self._validation_errors))
        self._validation_errors.clear()
        return {
            "val_loss": errors.loss.mean(),
            "val_phase_median_rad": errors.phase.nanquantile(0.5),
            "val_delay_median_m": errors.delay.nanquantile(0.5),
            "baseline_phase_median_rad": errors.plain_phase.nanquantile(0.5),
        }

    def _errors(self, batch: TrainingBatch) -> LinkErrors:
        """The errors in single precision, even where a Trainer has converted the batch to another."""
        single = {name: values.float() if values.is_floating_point() else values for name, values in batch.items()}
        return link_errors(self.network, single)


class SiteAdaptationTask(GeneralTask):
    """The network for any room, which also learns from a site's measured snapshots. It is validated on random rooms."""

    def __init__(self, network: GeneralNetwork, config: TrainingConfig, scene: Scene) -> None:
        super().__init__(network, config)
        self.scene = scene
        self._site_loss: SiteLoss | None = None  # built at the first measured batch

    def loss(self, batch: TrainingBatch) -> Tensor:
        """(1 − s) × the random rooms' loss + s × the site's, where s is `measured_share`."""
        room_loss = super().loss(batch)
        if "site_y" not in batch:
            return room_loss
        if self._site_loss is None:
            self._site_loss = SiteLoss(self.scene, self.network)
        return torch.lerp(room_loss, self._site_loss(batch), self.config.measured_share)


class GuessingTask(Task):
    """A network that guesses the UE's position in one scene. Its baseline is the grid's best guess.

    Its loss is the negative log-likelihood of the truth under the mixture of its guesses, as in `_guess_loss`.
    """

    def __init__(self, model: SignalModel, config: TrainingConfig) -> None:
        self.model = model
        self.config = config
        self.fixed_scene = model.scene
        self._validation_errors: list[GuessErrors] = []
        self._baseline_errors: list[Tensor] = []

    @abstractmethod
    def _guesses_at_unit_peak(self, y: Tensor) -> Start:
        """The guesses for complex64 snapshots with a peak of 1."""

    @abstractmethod
    def _errors(self, batch: TrainingBatch) -> GuessErrors:
        """Each snapshot's loss and errors."""

    def guesses(self, y: Values, device: torch.device) -> Start:
        """The network's guesses, once the snapshots are checked, moved and scaled as in training."""
        snapshots = arguments.snapshots(self.model.scene, y).to(device, torch.complex64)
        return self._guesses_at_unit_peak(at_unit_peak(snapshots))

    def loss(self, batch: TrainingBatch) -> Tensor:
        return self._errors(batch).loss.mean()

    def validate(self, batch: TrainingBatch) -> None:
        self._validation_errors.append(self._errors(batch))

    def measure_baseline(self, batch: TrainingBatch, batch_index: int) -> None:
        """Run the grid on each batch once. The validation set never changes, so later epochs reuse its errors."""
        if batch_index != len(self._baseline_errors):
            return
        grid = GridInitializer(self.model.scene, starts=1).to(self.model.device)
        guess = grid(batch["y"]).position[:, 0]  # the one start
        self._baseline_errors.append((guess - batch["position"]).norm(dim=-1))

    def validation_metrics(self) -> dict[str, Tensor]:
        """The mean loss, and the errors of the likeliest guesses beside the grid's."""
        errors = GuessErrors(*_joined_columns(self._validation_errors))
        self._validation_errors.clear()
        metrics = {
            "val_loss": errors.loss.mean(),
            "val_position_median_m": errors.position.median(),
            "val_position_rmse_m": errors.position.square().mean().sqrt(),
            "baseline_position_median_m": torch.cat(self._baseline_errors).nanmedian(),
        }
        if not errors.clock.isnan().all():
            metrics["val_clock_median_m"] = errors.clock.median()
        return metrics


class SceneNetworkTask(GuessingTask):
    """torchrs's own network for one scene."""

    def __init__(self, network: Network, model: SignalModel, config: TrainingConfig) -> None:
        super().__init__(model, config)
        self.network = network

    def _guesses_at_unit_peak(self, y: Tensor) -> Start:
        return as_start(self.model, self.network(y, self._pilots()))

    def _errors(self, batch: TrainingBatch) -> GuessErrors:
        return hypothesis_errors(self.model, self.network(batch["y"], self._pilots()), batch)

    def _pilots(self) -> Tensor:
        return arguments.unit_pilots(self.model.scene, pilots=None, device=self.model.device)


class UserNetworkTask(GuessingTask):
    """A user's module for one scene. It takes the Trainer's precision, and may draw random numbers, as in dropout."""

    def __init__(self, network: nn.Module, model: SignalModel, config: TrainingConfig) -> None:
        super().__init__(model, config)
        self.network = network
        if not network.training:  # if only single layers are in evaluation mode, they keep it
            network.train()
        self._size_lazy_layers()
        stored_weights(network)  # raises now, and not after the training, if a weight cannot be stored

    def _size_lazy_layers(self) -> None:
        """Run the network once, so that lazy layers have their sizes before an optimizer or DDP sees them."""
        tensors = [*self.network.parameters(), *self.network.buffers()]
        if not any(map(nn.parameter.is_lazy, tensors)):
            return
        with torch.no_grad(), evaluating(self.network) as network:
            y = torch.ones(2, *self.model.scene.shape, dtype=torch.complex64, device=accelerator_of(network))
            guesses_of(network, y)

    def _guesses_at_unit_peak(self, y: Tensor) -> Start:
        return guesses_of(self.network, y)

    def _errors(self, batch: TrainingBatch) -> GuessErrors:
        return start_errors(self.model, guesses_of(self.network, batch["y"]), batch)

    def loss(self, batch: TrainingBatch) -> Tensor:
        """The mean loss. On several devices, zero times every weight is added.

        DistributedDataParallel waits for each weight's gradient, and would never get that of an unused layer.
        """
        loss = super().loss(batch)
        if not torch.distributed.is_initialized():
            return loss
        weights = [weight for weight in self.network.parameters() if weight.requires_grad]
        return loss + 0 * sum(weight.sum().real for weight in weights)

    def conversion(self, requested: Conversion) -> Conversion:
        return requested

    @contextmanager
    def step_context(self, device: torch.device, step: int, rank: int) -> Iterator[None]:
        """Seed torch's generators for this step and rank, so that a resumed run is exact, and restore them afterwards.

        `torch.manual_seed` would also reseed every other GPU, whose state nobody restores.
        """
        seed = step_seed(self.config, step, rank)
        is_cuda = device.type == "cuda"
        with torch.random.fork_rng(devices=[device] if is_cuda else []):
            torch.default_generator.manual_seed(seed)
            if is_cuda:
                with torch.cuda.device(device):
                    torch.cuda.manual_seed(seed)
            yield


def task_for(network: nn.Module, model: SignalModel | None, config: TrainingConfig) -> Task:
    """The task that trains this kind of network. `model` is the scene's, or None without a scene."""
    if isinstance(network, GeneralNetwork):
        return GeneralTask(network, config) if model is None else SiteAdaptationTask(network, config, model.scene)
    assert model is not None
    if isinstance(network, Network):
        return SceneNetworkTask(network, model, config)
    return UserNetworkTask(network, model, config)


def _joined_columns(batches: list[LinkErrors] | list[GuessErrors]) -> tuple[Tensor, ...]:
    """Each field of the errors, over all batches."""
    return torch.cat([torch.stack(errors, 1) for errors in batches]).unbind(1)
