"""What is known about a site. Nothing here imports torch."""

from torchrs._scene.schema import SPEED_OF_LIGHT, Scene, SceneLike

__all__ = ["SPEED_OF_LIGHT", "Scene", "SceneLike"]
