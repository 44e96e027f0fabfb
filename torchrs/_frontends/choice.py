"""Which front end a scene and the caller's options get."""

from dataclasses import dataclass
from typing import Any

from torchrs._base.errors import InputError, check_choice
from torchrs._base.paths import PathLike
from torchrs._frontends.general.scope import outside_scope
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Initializer
from torchrs._scene import Scene
from torchrs._scene.differences import differences

_NEEDS_LEARNED = "A checkpoint is only used by the networks. Add --init learned, or --init general."


@dataclass(frozen=True)
class Choice:
    init: str | Initializer
    reason: str | None = None  # where "auto" made the choice


def choose(
    scene: Scene, init: str | Initializer, checkpoint: PathLike | None, solver_option: str | None = None
) -> Choice:
    """`solver_option` names an option that was given, and that only the solver has."""
    if checkpoint is not None and init not in ("learned", "general"):
        raise InputError(_NEEDS_LEARNED)
    return _automatic(scene, solver_option) if init == "auto" else Choice(init)


def _automatic(scene: Scene, solver_option: str | None) -> Choice:
    if solver_option:
        return Choice("grid", f"only the solver has {solver_option}")
    if reason := outside_scope(scene):
        return Choice("grid", f"the general network is trained for {reason}")
    if scene.dense_multipath is not None:
        return Choice("grid", "the scene gives its dense multipath, so the solver's model is complete")
    return Choice("general", "the scene leaves its clutter open; the joint fit follows where a snapshot has none")


def initializer_for(
    scene: Scene, init: str | Initializer, checkpoint: PathLike | None, rml: dict[str, Any]
) -> Initializer:
    if isinstance(init, Initializer):
        if changed := differences(scene, init.scene):
            raise InputError(f"init was made for another scene. It differs in {', '.join(changed)}.")
        return init
    check_choice("init", init, ["auto", "grid", "rml", "learned", "general"])
    if init == "rml":
        return RMLInitializer(scene, **rml)
    if init == "grid":
        return GridInitializer(scene)
    learned = LearnedInitializer(scene, checkpoint or (shipped(None) if init == "general" else None))
    if init == "general" and learned._network is not None:
        raise InputError(f"{checkpoint} holds for one scene only. Use it with --init learned.")
    return learned


def for_any_scene(scene: Scene, init: str, checkpoint: PathLike | None) -> dict[str, Any]:
    """`Pipeline`'s arguments for a job that changes the scene as it goes, which no scene's own network can follow."""
    check_choice("init", init, ["auto", "grid", "learned", "general"])
    if choose(scene, init, checkpoint).init == "grid":
        return {"init": "grid"}
    if init == "auto":
        return {"init": init}
    learned = LearnedInitializer(scene, checkpoint or shipped(None))
    if learned._network is not None:
        raise InputError(f"{checkpoint} holds for one scene only, and this job varies the scene. Use --init general.")
    return {"init": "general", "checkpoint": checkpoint} if learned._acquisition else {"init": "grid"}
