"""The solved light of a scene: a radiance field, caustics and units, as one immutable value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where
from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.base.internals import array_type
from neural_radiosity.nn import networks
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import Channels
from neural_radiosity.nn.field import Evaluation, Query, Weights
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.networks import Parts

from .features import SceneFeatures
from .fields import GridBounds, GridField, RadianceField
from .representation import Representation


class Caustics(Protocol):
    """The light that small lamps send through glass and off mirrors. See ``PhotonMap``."""

    def radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum: ...

    def blurred_radiance(
        self, channels: Channels, query: Query, active: mi.Bool
    ) -> mi.Spectrum: ...

    def share_within(self, bounces: mi.Int32) -> mi.Float: ...


@dataclass
class CachedRadiance:
    """Scattered radiance, by the part of the solution that holds it."""

    network: Parts
    caustic: mi.Spectrum

    def total(self) -> mi.Spectrum:
        return self.network.total() + self.caustic


@dataclass(frozen=True)
class Solution:
    """What the non-delta lobes of a scene scatter, without emission."""

    representation: Representation
    bounds: GridBounds
    field: RadianceField
    unit: mi.Float  # the scene's typical radiance; zero if there is nothing to learn
    photon_map: Caustics | None = None

    @property
    def architecture(self) -> Architecture:
        return self.representation.architecture

    @property
    def features(self) -> SceneFeatures:
        return self.representation.features

    @property
    def channels(self) -> Channels:
        return self.representation.channels

    @property
    def weights(self) -> Weights:
        return self.field.weights

    @property
    def is_empty(self) -> bool:
        """Whether it stands for a cache that was never trained, and must not be read."""
        return isinstance(self.field, GridField) and not self.weights

    def with_weights(self, weights: Mapping[str, Any]) -> Solution:
        return replace(self, field=GridField({key: weights[key] for key in self.weights}))

    def radiance(
        self, query: Query, active: mi.Bool, bounces_left: mi.Int32 | None = None
    ) -> CachedRadiance:
        """The radiance for a picture: never negative, and with the caustics in full detail.

        Caustics count as far as their photons took less than ``bounces_left``. The network holds
        all bounces, and a frame's checks take the surplus away.
        """

        def evaluate() -> CachedRadiance:
            network = self._network(query, active, "fused")
            if self.photon_map is None:
                return CachedRadiance(network, mi.Spectrum(0))
            caustic = self.photon_map.radiance(self.channels, query, active)
            if bounces_left is not None:
                caustic *= self.photon_map.share_within(bounces_left - 1)
            return CachedRadiance(network, caustic)

        cached = where(active, evaluate, CachedRadiance(Parts.black(), mi.Spectrum(0)))
        smooth = dr.maximum(cached.network.smooth, 0)
        sharp = dr.maximum(cached.network.sharp, -smooth)
        return CachedRadiance(Parts(smooth, sharp), cached.caustic)

    def signed_radiance(
        self, query: Query, active: mi.Bool, evaluation: Evaluation = "fused"
    ) -> CachedRadiance:
        """The radiance for training, whose negative errors must cancel the positive ones.

        Caustics are blurred: a target needs their energy, and their detail would only add noise.
        """
        network = self._network(query, active, evaluation)
        if self.photon_map is None:
            return CachedRadiance(network, mi.Spectrum(0))
        caustic = self.photon_map.blurred_radiance(self.channels, query, active)
        return CachedRadiance(network, caustic)

    def evaluated(self, query: Query, active: mi.Bool) -> CachedRadiance:
        """``signed_radiance``, as one kernel that all callers share."""
        return shared_kernel(self.signed_radiance, query, active)

    def _network(self, query: Query, active: mi.Bool, evaluation: Evaluation) -> Parts:
        parts = self.field.radiance(self.representation, self.bounds, query, active, evaluation)
        unit = self.unit * self.channels.illuminant(query.wavelengths)
        return Parts(smooth=(parts.smooth * unit) & active, sharp=(parts.sharp * unit) & active)

    def guide(self, query: Query, active: mi.Bool, evaluation: Evaluation = "fused") -> Mixture:
        """The guiding density at ``query``. The architecture must have ``guiding``."""
        local = self.bounds.to_grid(query)
        return networks.guide(self.architecture, self.weights, local, active, evaluation)

    def rows(self, parts: Parts, query: Query) -> Any:
        """Both parts as one array, in units of the scene's typical radiance: what losses take."""
        inverse_unit = dr.select(self.unit > 0, 1 / self.unit, 0)
        scale = self.channels.relative(inverse_unit, query.wavelengths)
        return array_type("ArrayXf")([*(parts.smooth * scale), *(parts.sharp * scale)])
