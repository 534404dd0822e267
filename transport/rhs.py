"""One sample of the rendering equation's right-hand side, short of reading the cache."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.base.frozen import materialised, shared_kernel
from neural_radiosity.nn.networks import Parts

from .bounce import Bounce
from .context import SceneContext
from .samples import Dimension, Samples
from .scatter import Guide, Scatterer
from .specular import Incident, follow_specular_chain


@dataclass
class RightHandSide:
    """One term of Equation 4 in Cho and Cho (2024), plus next-event estimation:

    direct + (f cos / q) (E + L(x')), where x' is the next vertex that the cache serves.
    """

    direct: Parts
    bounce: Bounce
    incident: Incident

    def throughput(self) -> mi.Spectrum:
        """The factor on L(x')."""
        return self.bounce.weight * self.incident.weight

    def incident_radiance(self, cached: mi.Spectrum) -> mi.Spectrum:
        return self.incident.emission + self.incident.weight * cached

    def value(self, cached: mi.Spectrum) -> Parts:
        """The sample, given L(x') at ``incident.query``."""
        radiance = self.incident_radiance(cached)
        bounce = self.bounce
        smooth = self.direct.smooth + (bounce.weight - bounce.sharp_weight) * radiance
        sharp = self.direct.sharp + bounce.sharp_weight * (radiance + self.incident.caustic)
        return Parts(smooth, sharp)


@dataclass
class Vertices:
    """Surface points and collisions that scatter light."""

    si: mi.SurfaceInteraction3f
    medium: mi.MediumPtr  # through which each was reached
    active: mi.Bool
    guide: Guide | None


def scatter_once(
    scatterer: Scatterer, samples: Samples, active: mi.Bool
) -> tuple[Parts, Bounce, mi.Bool]:
    """An emitter sample, a bounce off non-delta lobes, and whether that carries any light."""
    direct = scatterer.direct_light(samples.square(Dimension.EMITTER), active)
    direction = samples.square(Dimension.DIRECTION, ordered=True)
    bounce = scatterer.bounce(samples.line(Dimension.LOBE), direction, active)
    active = active & ~bounce.delta & (dr.max(bounce.weight) > 0)
    bounce.weight = bounce.weight & active
    return direct, bounce, active


def _scatter(
    context: SceneContext, vertices: Vertices, index: mi.UInt32, samples: Samples
) -> tuple[Parts, Bounce, mi.Bool]:
    at = take(vertices, index)
    return scatter_once(Scatterer(context, at.si, at.guide, medium=at.medium), samples, at.active)


def sample_rhs(
    context: SceneContext, vertices: Vertices, index: mi.UInt32, samples: Samples
) -> RightHandSide:
    """Sample the light that non-delta lobes scatter. A lane takes the vertex at its ``index``."""
    scatter = partial(_scatter, context, materialised(vertices))
    direct, bounce, active = shared_kernel(scatter, index, samples)
    return RightHandSide(direct, bounce, follow_specular_chain(context, bounce, samples, active))
