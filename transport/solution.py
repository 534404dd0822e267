"""The solved light of a scene: networks, photon map and units, as one immutable value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.base.internals import array_type
from neural_radiosity.caustics.photon_map import FINEST_LEVEL, PhotonMap
from neural_radiosity.nn import networks
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import Channels
from neural_radiosity.nn.field import Evaluation, Query, Weights, contract
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.networks import Parts

from .features import SceneFeatures

# Training reads the photon map no finer than this. It needs the energy; detail only adds noise.
TRAINING_PHOTON_LEVEL = 1

# A network that the user wrote: scattered radiance, in units of the scene's typical radiance.
OwnField = Callable[["mi.SurfaceInteraction3f"], "mi.Spectrum"]


def call_field(field: OwnField, si: mi.SurfaceInteraction3f, active: mi.Bool) -> mi.Spectrum:
    # A NaN in an inactive lane would reach the weights' gradient, even when multiplied by zero.
    radiance = field(dr.select(active, si, dr.zeros(mi.SurfaceInteraction3f)))
    try:
        return mi.Spectrum(radiance) & active
    except TypeError:
        raise NeuralRadiosityError(
            f"A network must return a mi.Spectrum, not a {type(radiance).__name__}."
        ) from None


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


@dataclass
class CachedRadiance:
    """Scattered radiance, by the part of the solution that holds it."""

    network: Parts
    caustic: mi.Spectrum

    def total(self) -> mi.Spectrum:
        return self.network.total() + self.caustic


@dataclass(frozen=True)
class Solution:
    architecture: Architecture
    features: SceneFeatures  # which decide what light the networks hold
    bounds: GridBounds
    weights: Weights
    unit: mi.Float  # the scene's typical radiance; zero if there is nothing to learn
    photon_map: PhotonMap | None = None
    channels: Channels = Channels()  # noqa: RUF009 (it is immutable)
    field: OwnField | None = None  # in place of the networks

    def with_field(self, field: OwnField) -> Solution:
        """It holds all scattered light as the smooth part, as a linear head does."""
        architecture = replace(self.architecture, head="linear", guiding=False)
        return replace(self, architecture=architecture, weights={}, field=field)

    def with_weights(self, weights: Mapping[str, Any]) -> Solution:
        return replace(self, weights={key: weights[key] for key in self.weights})

    def radiance(
        self, query: Query, active: mi.Bool, how: Evaluation | Literal["shared"] = "fused"
    ) -> CachedRadiance:
        """What the non-delta lobes at ``query`` scatter towards its viewer, without emission.

        ``fused`` is for pictures: it runs inside the caller's kernel, and is never negative. The
        others are for training, and keep negative values so that errors cancel. ``shared`` runs
        as a kernel of its own, and the ``batched`` ones can be differentiated.
        """

        def evaluate(query: Query, active: mi.Bool) -> CachedRadiance:
            if self.field is None:
                local, mlp = self.bounds.to_grid(query), "fused" if how == "shared" else how
                parts = networks.radiance(
                    self.architecture, self.weights, self.channels, local, active, mlp
                )
            else:
                parts = Parts(call_field(self.field, query.record, active), mi.Spectrum(0))
            unit = self.unit * self.channels.illuminant(query.wavelengths)
            parts = Parts((parts.smooth * unit) & active, (parts.sharp * unit) & active)
            if self.photon_map is None:
                return CachedRadiance(parts, mi.Spectrum(0))
            level = FINEST_LEVEL if how == "fused" else TRAINING_PHOTON_LEVEL
            return CachedRadiance(
                parts, self.photon_map.radiance(self.channels, query, active, level)
            )

        if how == "shared":
            return shared_kernel(evaluate, query, active)
        if how != "fused":
            return evaluate(query, active)
        black = CachedRadiance(Parts.black(), mi.Spectrum(0))
        cached = where(active, lambda: evaluate(query, active), black)
        smooth = dr.maximum(cached.network.smooth, 0)
        return replace(cached, network=Parts(smooth, dr.maximum(cached.network.sharp, -smooth)))

    def guide(self, query: Query, active: mi.Bool, how: Evaluation = "fused") -> Mixture:
        """The guiding density at ``query``. The architecture must have ``guiding``."""
        local = self.bounds.to_grid(query)
        return networks.guide(self.architecture, self.weights, local, active, how)

    def rows(self, parts: Parts, query: Query) -> Any:
        """Both parts as one array, in units of the scene's typical radiance: what losses take."""
        scale = self.channels.relative(
            dr.select(self.unit > 0, 1 / self.unit, 0), query.wavelengths
        )
        return array_type("ArrayXf")([*(parts.smooth * scale), *(parts.sharp * scale)])
