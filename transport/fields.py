"""Radiance fields: our hash grid network, or a function that the user wrote."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.nn import networks
from neural_radiosity.nn.field import Evaluation, Query, Weights, contract
from neural_radiosity.nn.networks import Parts

from .representation import Representation

UserFunction = Callable[["mi.SurfaceInteraction3f"], "mi.Spectrum"]


@dataclass(frozen=True)
class GridBounds:
    """The cube that the hash grids cover at full resolution."""

    center: mi.Point3f
    axes: mi.Matrix3f  # as rows
    radius: mi.Float  # half of its side

    def to_grid(self, query: Query) -> Query:
        return replace(
            query,
            position=contract(self.axes @ (query.position - self.center) / self.radius),
            normal=mi.Vector3f(self.axes @ query.normal),
            direction=mi.Vector3f(self.axes @ query.direction),
        )


class RadianceField(Protocol):
    """Scattered radiance, in units of the scene's typical radiance."""

    @property
    def weights(self) -> Weights: ...

    def radiance(
        self,
        representation: Representation,
        bounds: GridBounds,
        query: Query,
        active: mi.Bool,
        evaluation: Evaluation,
    ) -> Parts: ...

    def require_weights(self) -> None:
        """Raise unless ``weights`` is the whole field, so that it can be saved and trained."""


@dataclass(frozen=True)
class GridField:
    """The networks of ``nn.networks``."""

    weights: Weights

    def radiance(
        self,
        representation: Representation,
        bounds: GridBounds,
        query: Query,
        active: mi.Bool,
        evaluation: Evaluation,
    ) -> Parts:
        architecture = representation.architecture
        channels = representation.channels
        local = bounds.to_grid(query)
        return networks.radiance(architecture, self.weights, channels, local, active, evaluation)

    def require_weights(self) -> None:
        pass


@dataclass(frozen=True)
class UserField:
    """A function of Mitsuba's surface record. All of its light counts as the smooth part."""

    function: UserFunction
    weights: Weights = field(default_factory=dict)

    @staticmethod
    def representation(ours: Representation) -> Representation:
        """``ours``, without what only our networks have: a sharp part and a guide."""
        architecture = replace(ours.architecture, head="linear", guiding=False)
        return replace(ours, architecture=architecture, user_defined=True)

    def at(self, si: mi.SurfaceInteraction3f, active: mi.Bool) -> mi.Spectrum:
        # A NaN in an inactive lane would reach the weights' gradient, even when multiplied by zero.
        radiance = self.function(dr.select(active, si, dr.zeros(mi.SurfaceInteraction3f)))
        try:
            return mi.Spectrum(radiance) & active
        except TypeError:
            raise NeuralRadiosityError(
                f"A network must return a mi.Spectrum, not a {type(radiance).__name__}."
            ) from None

    def radiance(
        self,
        representation: Representation,
        bounds: GridBounds,
        query: Query,
        active: mi.Bool,
        evaluation: Evaluation,
    ) -> Parts:
        return Parts(smooth=self.at(query.record, active), sharp=mi.Spectrum(0))

    def require_weights(self) -> None:
        raise NeuralRadiosityError(
            "A cache of your own network has no file format, and cannot be fine-tuned or follow "
            "edits. Save its weights yourself, train it in your own loop, and pass it to "
            "RenderingEquation.cache again."
        )
