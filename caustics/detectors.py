"""Counts the photons that cross small tiles in mid-air."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns
from neural_radiosity.base.internals import mesh_of
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import transmittance
from neural_radiosity.transport.response import Colours

NORMAL_STEPS = 256  # points whose normals agree this closely share their tiles
HEIGHT_STEPS = 16  # planes of tiles within the side of one
MOST_TILES = 2**12  # that one ray crosses
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@dataclass
class Tracks:
    """The straight parts of photons' paths."""

    ray: mi.Ray3f  # its ``maxt`` is the track's length
    medium: mi.MediumPtr
    power: mi.Spectrum
    photon: mi.UInt32


def _frames(normals: np.ndarray) -> np.ndarray:
    """For each normal, the rows s, t and n of an orthonormal frame."""
    frame = mi.Frame3f(dr.normalize(mi.Vector3f(columns(normals))))
    return np.stack([np.array(axis).T for axis in (frame.s, frame.t, frame.n)], axis=1)


class Detectors:
    """Each point reads the four nearest tiles of a lattice in its plane.

    Points share tiles, so that none hides another, and a reading depends on its own point alone.
    """

    def __init__(self, points: np.ndarray, normals: np.ndarray, side: float) -> None:
        self.side = side
        normals = np.rint(NORMAL_STEPS * normals)
        local = np.einsum("nij,nj->ni", _frames(normals), points / side)
        lowest = np.floor(local[:, :2] - 0.5)
        fraction = local[:, None, :2] - 0.5 - lowest[:, None]
        self.weights = np.where(CORNERS, fraction, 1 - fraction).prod(axis=2)

        # Above the point, which may lie on a surface.
        plane = np.c_[normals, np.floor(HEIGHT_STEPS * local[:, 2] + 1.5)]
        cells = (lowest[:, None] + CORNERS).reshape(-1, 2)
        keys = np.c_[plane.repeat(4, axis=0), cells]
        tiles, index = np.unique(keys, axis=0, return_inverse=True)
        self.tiles_of_point = index.reshape(-1, 4)
        self.normals = mi.Vector3f(columns(tiles[:, :3]))
        self.scene = self._scene_of(tiles)
        self.sums = dr.zeros(mi.Vector4f, len(tiles))  # of power, and of its squared luminance
        dr.make_opaque(self.normals, self.sums)

    def _scene_of(self, tiles: np.ndarray) -> mi.Scene:
        count = len(tiles)
        heights = np.broadcast_to(tiles[:, None, 3:4] / HEIGHT_STEPS, (count, 4, 1))
        local = np.concatenate([tiles[:, None, 4:] + CORNERS, heights], axis=2)
        corners = self.side * local @ _frames(tiles[:, :3])
        faces = 4 * np.arange(count)[:, None] + [0, 1, 2, 0, 2, 3]
        mesh = mesh_of("detectors", corners.reshape(-1, 3), faces.reshape(-1, 3))
        return mi.load_dict({"type": "scene", "detectors": mesh})

    @dr.syntax
    def count(self, context: SceneContext, tracks: Tracks, colours: Colours) -> None:
        """Add each track's power to the tiles whose front it crosses.

        This kernel traces no other scene, since OptiX allows one to a kernel.
        """
        ray = tracks.ray
        travelled = mi.Float(0)
        crossings = mi.UInt32(0)
        active = dr.max(tracks.power) > 0

        while dr.hint(active, label="detectors", exclude=[self, context, tracks, ray, colours]):
            hit = self.scene.ray_intersect_preliminary(mi.Ray3f(ray(travelled), ray.d), False)
            travelled += hit.t + 0.1 * self.side / HEIGHT_STEPS
            crossings += 1
            active = hit.is_valid() & (travelled < ray.maxt) & (crossings < MOST_TILES)

            tile = hit.prim_index // 2
            normal = dr.gather(mi.Vector3f, self.normals, tile, active)
            counts = active & (dr.dot(normal, ray.d) < 0)
            passed = transmittance(context, tracks.medium, ray, travelled & counts, tracks.photon)
            colour = colours.triples(tracks.power * passed)[0]
            square = dr.square(mi.luminance(mi.Color3f(colour)))
            for total, value in zip(self.sums, (*colour, square), strict=True):
                dr.scatter_add(total, value, tile, counts)

    def readings(self, passes: int) -> tuple[np.ndarray, np.ndarray]:
        """Each point's irradiance, and the variance of its luminance."""
        sums = np.array(self.sums, np.float64).T[self.tiles_of_point]
        weights = self.weights / (passes * self.side**2)
        irradiance = np.einsum("nk,nkc->nc", weights, sums[..., :3])
        return irradiance, np.einsum("nk,nk->n", weights**2, sums[..., 3])
