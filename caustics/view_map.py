"""The caustics of one view: a finer photon map of the region that it shows."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.channels import Channels
from neural_radiosity.nn.field import Query

from .photon_map import PhotonMap


@dataclass
class Region:
    """A cube along the world's axes."""

    center: mi.Point3f
    radius: mi.Float  # half of its side

    def holds(self, position: mi.Point3f, margin: mi.Float | float = 0.0) -> mi.Bool:
        return dr.max(dr.abs(position - self.center)) <= self.radius + margin


@dataclass
class ViewMap:
    """Surfaces within ``region`` read the ``fine`` map, and all else that of the ``scene``."""

    scene: PhotonMap
    fine: PhotonMap
    region: Region
    channels: Channels  # of the fine map, whose spectral bands divide what the sensor sees

    def radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        inside = self.region.holds(query.position) & ~query.in_medium
        fine = self.fine.radiance(self.channels, query, active & inside)
        return fine + self.scene.radiance(channels, query, active & ~inside)

    def blurred_radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        return self.scene.blurred_radiance(channels, query, active)

    def share_within(self, bounces: mi.Int32) -> mi.Float:
        return self.scene.share_within(bounces)
