"""The caller's options, and what a scene gets for them.

The initializer gives the first guesses. "grid" searches a grid, "general" is the network for any room, and "learned" is
a network for one scene. "rml" is the paper's relaxed maximum likelihood on a grid. In a `LearnedInitializer`,
`_network` is set for a network of one scene, and `_acquisition` for the general network if the scene is in its scope.
Without a checkpoint it takes a preset's own network, or else the general one, whose file is `shipped(scene=None)`.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from torchrs._base import limits
from torchrs._base.errors import InputError, check_choice
from torchrs._base.fusing import Compile, check_mode
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.network.scope import outside_scope
from torchrs._scene import Scene
from torchrs._scene.differences import differences


@dataclass(frozen=True)
class Choice:
    """The initializer that an estimator uses."""

    init: str | Initializer
    reason: str | None = None  # why "auto" chose it. None if the caller did.


@dataclass(frozen=True)
class Options:
    """`Estimator`'s arguments."""

    init: str | Initializer = "auto"
    scatterers: int | str = "auto"
    _: KW_ONLY
    max_scatterers: int = 4
    coherent: bool = True
    checkpoint: PathLike | None = None
    calibration: Calibration | PathLike | None = None
    refinement: str | None = None
    nonnegative: bool | None = None
    grid_step: float = 0.01
    precision: str = "single"
    memory_bytes: int | None = None
    compile: Compile = False
    differentiable: bool = False

    def __post_init__(self) -> None:
        check_mode(self.compile)
        check_choice("precision", self.precision, ["single", "double"])
        check_choice("refinement", self.refinement or "default", ["default", "paper"])
        if self.memory_bytes is not None:
            limits.check_count("memory_bytes", self.memory_bytes, 1, 2**50)
        if self.checkpoint is not None and self.init not in ("learned", "general"):
            raise InputError("A checkpoint is only used by the networks. Add --init learned, or --init general.")

    @property
    def most_scatterers(self) -> int:
        """The most scatterers that a snapshot may get."""
        if self.scatterers == "auto":
            return limits.check_count("max_scatterers", self.max_scatterers, 0, limits.SCATTERERS)
        return limits.check_count("scatterers, unless 'auto',", self.scatterers, 0, limits.SCATTERERS)

    @property
    def is_rml(self) -> bool:
        return self.init == "rml" or isinstance(self.init, RMLInitializer)

    @property
    def paper(self) -> bool:
        """Whether the paper's algorithm refines the guesses, in place of the joint fit. By default it follows "rml"."""
        return self.refinement == "paper" if self.refinement else self.is_rml

    @property
    def amplitudes_nonnegative(self) -> bool:
        """Whether the lines of sight's amplitudes stay at or above zero. By default only the paper's do not."""
        if self.nonnegative is None:
            return not self.paper
        return self.nonnegative

    def shares_phase(self, scene: Scene) -> bool:
        """Whether the stripes share a carrier phase, and the caller lets it be used."""
        return self.coherent and scene.sync == "phase"

    def choice(self, scene: Scene) -> Choice:
        """The initializer. The default is the network, unless the scene or an option needs the joint fit everywhere."""
        if self.init != "auto":
            return Choice(self.init)
        joint_fit_options = {
            "a refinement": self.refinement is not None,
            "'nonnegative'": self.nonnegative is not None,
            "a fixed number of scatterers in its fit": self.scatterers not in ("auto", 0),
            "double precision": self.precision == "double",
        }
        for option, is_given in joint_fit_options.items():
            if is_given:
                return Choice("grid", f"only the joint fit has {option}")
        trained_for = outside_scope(scene)
        if trained_for:
            return Choice("grid", f"the general network is trained for {trained_for}")
        if scene.sync == "none":  # on measured data with angles alone, the network understates its errors
            return Choice("grid", "the general network is trained for stripes that share a clock")
        if scene.dense_multipath is not None:
            return Choice("grid", "the scene gives its dense multipath, so the joint fit's model is complete")
        return Choice("general", "the scene leaves its clutter open; the joint fit follows where a snapshot has none")

    def beside_radio_map(self) -> "Options":
        """The options with the default initializer and refinement, which read the lines of sight beside a radio map."""
        if self.differentiable:
            raise InputError("A radio map gives no gradient. Leave out differentiable=True, or the map.")
        return replace(self, init="auto", checkpoint=None, refinement=None)

    def initializer(self, scene: Scene) -> Initializer:
        """The initializer that `choice` names, built for the scene."""
        init = self.choice(scene).init
        if isinstance(init, Initializer):
            changed = differences(scene, init.scene)
            if changed:
                raise InputError(f"init was made for another scene. It differs in {', '.join(changed)}.")
            return init
        check_choice("init", init, ["auto", "grid", "rml", "learned", "general"])
        if init == "rml" and self.paper:
            return RMLInitializer(scene, self.grid_step, self.amplitudes_nonnegative)
        if init == "rml":  # the default refinement lists the carrier cycles itself, so it needs only the best point
            return RMLInitializer(scene, self.grid_step, starts=1)
        if init == "grid":
            return GridInitializer(scene)
        learned = LearnedInitializer(scene, self.checkpoint or (shipped(scene=None) if init == "general" else None))
        if init == "general" and learned._network is not None:
            raise InputError(f"{self.checkpoint} holds for one scene only. Use it with --init learned.")
        return learned


def for_any_scene(scene: Scene, init: str, checkpoint: PathLike | None) -> dict[str, Any]:
    """The `init` and `checkpoint` arguments for a job that changes the scene as it goes, such as a survey.

    A network that was trained for one scene cannot follow, and is refused. Where the general network does not suit the
    scene, the grid is used.
    """
    check_choice("init", init, ["auto", "grid", "learned", "general"])
    if Options(init, checkpoint=checkpoint).choice(scene).init == "grid":
        return {"init": "grid"}
    if init == "auto":
        return {"init": init}
    learned = LearnedInitializer(scene, checkpoint or shipped(scene=None))
    if learned._network is not None:
        raise InputError(f"{checkpoint} holds for one scene only, and this job varies the scene. Use --init general.")
    return {"init": "general", "checkpoint": checkpoint} if learned._acquisition else {"init": "grid"}
