"""A scene as light transport sees it: its features, and the frozen functions recorded for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import mitsuba as mi

from neural_radiosity.base.frozen import FrozenFunction
from neural_radiosity.base.internals import SceneWithoutResponses, has_meter_with_response
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import Channels
from neural_radiosity.scenes.media import MediaKinds, phase_volumes
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.scenes.state import SceneState

from .features import SceneFeatures
from .instances import Instances
from .representation import Representation


@dataclass(eq=False)
class SceneContext:
    """The first argument of every function that traces rays."""

    # What ``dr.freeze`` must watch. The other fields are constant for a context's recordings.
    DRJIT_STRUCT: ClassVar = {
        "watched": object,
        "phase_volumes": list,
        "representation": object,
        "instances": object,
    }

    scene: mi.Scene
    representation: Representation = field(default_factory=Representation)
    media: MediaKinds = field(default_factory=MediaKinds)
    instances: Instances | None = None

    def __post_init__(self) -> None:
        self.phase_volumes: list[mi.Volume] = []  # ``dr.freeze`` does not find them in the scene
        self._hold(self.scene)
        self._state: SceneState | None = None
        self._frozen: dict[tuple[Callable[..., Any], int], FrozenFunction] = {}
        self._warned: list[str] = []

    @staticmethod
    def of(snapshot: SceneSnapshot, representation: Representation) -> SceneContext:
        context = SceneContext(snapshot.scene, representation)
        context.update(snapshot)
        return context

    @property
    def architecture(self) -> Architecture:
        return self.representation.architecture

    @property
    def features(self) -> SceneFeatures:
        return self.representation.features

    @property
    def channels(self) -> Channels:
        return self.representation.channels

    def surface(
        self, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool | bool = True
    ) -> mi.SurfaceInteraction3f:
        """The record of the surface that ``hit`` has found."""
        if self.instances is None:
            return hit.compute_surface_interaction(ray, mi.RayFlags.All, active)
        return self.instances.surface(ray, hit, active)

    def intersect(self, ray: mi.Ray3f, active: mi.Bool | bool = True) -> mi.SurfaceInteraction3f:
        """As ``scene.ray_intersect``, with the record of ``surface``."""
        hit = self.scene.ray_intersect_preliminary(ray, False, active=active)
        return self.surface(ray, hit, active)

    def represent(self, representation: Representation) -> None:
        """Serve solutions of this ``representation`` from now on."""
        if not representation.same_kernels(self.representation):
            self.invalidate()
        self.representation = representation

    def frozen(self, function: Callable[..., Any], width: int = 0) -> Callable[..., Any]:
        """``function``, with this context as its first argument, recorded once and then replayed.

        A recording that clears memory crashes at another width. For those, name the ``width``.
        """
        if self.representation.user_defined or not self._recordable:
            return partial(function, self)
        if (function, width) not in self._frozen:
            self._frozen[function, width] = FrozenFunction(function, self._warned)
        return partial(self._frozen[function, width], self)

    def invalidate(self) -> None:
        """Drop all recordings. They hold the scene's scalar parameters as constants."""
        self._frozen.clear()

    def update(self, snapshot: SceneSnapshot) -> None:
        """Serve the scene as it is in ``snapshot``."""
        if not snapshot.state.same_kernels(self._state):
            self.invalidate()
            self.media = MediaKinds.of(snapshot.graph)
        state = snapshot.state
        earlier = self._state
        if earlier is None or not state.same_objects(earlier) or state.has_moved(earlier):
            self.instances = Instances.of(snapshot.graph)
        self._hold(snapshot.scene)
        self._state = snapshot.state
        self.phase_volumes = phase_volumes(snapshot.graph)

    def detach(self) -> None:
        """Hold no scene until the next ``update``.

        A scene owns its integrator, and Python cannot collect a cycle that runs through C++.
        """
        self._hold(None)

    def _hold(self, scene: mi.Scene) -> None:
        self.scene = scene
        self.watched = SceneWithoutResponses(scene) if mi.is_spectral else scene
        self._recordable = not (mi.is_spectral and scene and has_meter_with_response(scene))
