"""Weights of BSDF samples that carry the derivative of the BSDF, and not that of its sampling."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import masked
from neural_radiosity.transport.surface import only_lobes

# In a channel with a lower albedo, the cache's relative error is too large to divide by it.
DARKEST_ALBEDO = 0.15
# The next term needs the edges to what objects derive from their parameters, such as vertices.
BACKWARD = dr.ADFlag.ClearVertices | dr.ADFlag.AllowNoGrad
# The parameters keep their tangents for the next term, even those that are computed from others.
FORWARD = dr.ADFlag.ClearEdges | dr.ADFlag.AllowNoGrad


@dataclass(frozen=True)
class AttachedObjects:
    """The objects with parameters that are being differentiated."""

    lambertian: tuple[mi.BSDF, ...]
    some_dark: bool  # whether one of those may have an albedo below DARKEST_ALBEDO
    other_materials: tuple[mi.BSDF, ...]
    masks: tuple[mi.BSDF, ...]  # those of them in which the opacity of a ``mask`` is attached
    blends: tuple[mi.BSDF, ...]  # those that are or hold a ``blendbsdf``
    lights: bool
    lamp_places: bool  # of those that are point-like
    shapes: tuple[mi.Shape, ...]
    media: bool

    def is_known(self, si: mi.SurfaceInteraction3f, albedo: mi.Spectrum) -> mi.Bool:
        """Where the cache has the derivative, since the surface scatters as its albedo."""
        is_dark = (dr.min(albedo) < DARKEST_ALBEDO) & self.some_dark
        return among(si, self.lambertian) & ~is_dark

    def is_empty(self) -> bool:
        return not (self.lambertian or self.other_materials or self.lights)

    def changes_paths(self) -> bool:
        """Whether any is more than a lamp's power, or a diffuse albedo that the cache knows."""
        return bool(self.other_materials or self.lamp_places or self.shapes or self.media)

    def have_lobe(self, lobes: int) -> bool:
        return any(each.flags() & lobes for each in self.other_materials)


def among(si: mi.SurfaceInteraction3f, materials: tuple[mi.BSDF, ...]) -> mi.Bool:
    matches = (si.bsdf() == mi.BSDFPtr(each) for each in materials)
    return reduce(operator.or_, matches, mi.Bool(False))


def relative(value: mi.Spectrum) -> mi.Spectrum:
    """One, with the derivative of the logarithm."""
    held = dr.detach(value)
    return value * masked(dr.rcp(held), held > 0)


def _times_probability(
    si: mi.SurfaceInteraction3f,
    attached: AttachedObjects,
    drawn: mi.BSDFSample3f,
    weight: mi.Spectrum,
) -> mi.Spectrum:
    """A delta sample's ``weight``, times one with the derivative of its log probability.

    A mask puts the derivative by its opacity into both, and it must count once. Only the
    probability holds that by a blend's weight, and only the weight that by a colour.
    """
    is_masked = among(si, attached.masks)
    by_probability = is_masked & among(si, attached.blends)
    by_probability &= mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Null)
    weight = dr.select(by_probability, dr.detach(weight), weight)
    return weight * dr.select(is_masked & ~by_probability, 1, relative(mi.Spectrum(drawn.pdf)))


def delta_weight(
    si: mi.SurfaceInteraction3f, attached: AttachedObjects, sample: tuple, active: mi.Bool
) -> mi.Spectrum:
    """Only sampling evaluates a delta lobe: this is its weight times its relative probability."""
    delta = mi.BSDFFlags.Delta
    drawn, weight = si.bsdf().sample(only_lobes(delta), si, *sample, active)
    active = active & mi.has_flag(drawn.sampled_type, delta)
    if attached.blends:
        # For ``path``, a blend mixes its other BSDF into a delta lobe's weight. So does this.
        blend = among(si, attached.blends) & active
        whole, mixed = si.bsdf().sample(mi.BSDFContext(), si, *sample, blend)
        weight = dr.select(blend, mixed & mi.has_flag(whole.sampled_type, delta), weight)
    return _times_probability(si, attached, drawn, weight) & active


def null_weight(
    si: mi.SurfaceInteraction3f, attached: AttachedObjects, sample: mi.Float, active: mi.Bool
) -> mi.Spectrum:
    """The same for a shadow ray that has passed by sampling the null lobe."""
    lobes = only_lobes(mi.BSDFFlags.Null)
    drawn, weight = si.bsdf().sample(lobes, si, sample, mi.Point2f(0.5), active)
    return _times_probability(si, attached, drawn, weight) & active


def propagate(light: mi.Spectrum, adjoint: mi.Spectrum | None) -> mi.Spectrum:
    """The derivative of ``light``. With an ``adjoint``, backpropagate that, and return zero."""
    light = light & dr.all(dr.isfinite(dr.detach(light)))
    if adjoint is None:
        return dr.forward_to(light, flags=FORWARD)
    dr.backward_from(adjoint * light, flags=BACKWARD)
    return mi.Spectrum(0)
