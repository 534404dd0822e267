"""One step of a random walk that treats every surface as diffuse, and so compiles no BSDF."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.surface import has_lobe


def diffuse_direction(
    si: mi.SurfaceInteraction3f, samples: Samples, in_medium: mi.Bool | bool = False
) -> mi.Vector3f:
    """A cosine-distributed direction. Half of them pass glass, cut-outs and collisions."""
    may_pass = has_lobe(si, mi.BSDFFlags.Transmission) | in_medium
    passes = may_pass & (samples.line(Dimension.LOBE) < 0.5)
    side = dr.select(passes, -si.wi.z, si.wi.z)
    local = mi.warp.square_to_cosine_hemisphere(samples.square(Dimension.DIRECTION))
    return si.to_world(dr.mulsign(local, side))
