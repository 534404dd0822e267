"""What a camera path returns: its radiance in layers that differ in their noise, and alpha."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .scatter import Bounce, Scatterer
from .surface import has_lobe
from .vertex import Vertex


@dataclass
class GBuffer:
    """The surface at which a layer's random sampling starts. It is all zero if there is none."""

    normal: mi.Vector3f
    distance: mi.Float
    albedo: mi.Spectrum  # the texture by which the layer is multiplied

    @staticmethod
    def none() -> GBuffer:
        return GBuffer(mi.Vector3f(0), mi.Float(0), mi.Spectrum(0))


@dataclass
class NoisyLayer:
    radiance: mi.Spectrum
    gbuffer: GBuffer


@dataclass
class Layers:
    unfiltered: mi.Spectrum  # emitters and cached light, seen directly or through delta lobes
    direct: mi.Spectrum  # traced: the direct light of what the camera resolves
    indirect: mi.Spectrum  # traced: all the rest
    opaque: mi.Bool  # whether the sample counts towards alpha
    gbuffer: GBuffer
    in_scattered: NoisyLayer | None = None  # what media scatter into the line of sight

    @staticmethod
    def black(opaque: mi.Bool, in_scattering: bool = False) -> Layers:
        medium = NoisyLayer(mi.Spectrum(0), GBuffer.none()) if in_scattering else None
        black = mi.Spectrum(0), mi.Spectrum(0), mi.Spectrum(0)
        return Layers(*black, mi.Bool(opaque), GBuffer.none(), medium)

    def noisy(self) -> list[NoisyLayer]:
        traced = NoisyLayer(self.direct + self.indirect, self.gbuffer)
        return [traced] if self.in_scattered is None else [traced, self.in_scattered]

    def total(self) -> mi.Spectrum:
        return self.unfiltered + sum(layer.radiance for layer in self.noisy())

    def scale(self, factor: mi.Spectrum) -> None:
        self.unfiltered = self.unfiltered * factor
        self.direct, self.indirect = self.direct * factor, self.indirect * factor
        if self.in_scattered is not None:
            self.in_scattered.radiance = self.in_scattered.radiance * factor


@dataclass
class LayerSums:
    """Sorts the contributions of a path's vertices into ``Layers``, and decides its alpha."""

    layers: Layers
    distance: mi.Float  # along the line of sight
    covered: mi.Bool  # by a surface whose null lobe the path took for certain

    @staticmethod
    def start(opaque: bool, in_scattering: bool) -> LayerSums:
        return LayerSums(Layers.black(opaque, in_scattering), mi.Float(0), mi.Bool(False))

    def add(
        self, vertex: Vertex, light: tuple[mi.Spectrum, ...], lit: mi.Bool, in_scattering: mi.Bool
    ) -> None:
        """Add a vertex's emitted, cached and traced ``light``. It is traced where it is ``lit``."""
        layers, path, si, query = self.layers, vertex.path, vertex.si, vertex.query
        emitted, cached, traced = (path.throughput * each for each in light)
        if layers.in_scattered is not None:
            layers.in_scattered.radiance += (emitted + cached + traced) & in_scattering
            emitted, cached, traced = (x & ~in_scattering for x in (emitted, cached, traced))
        emitted &= si.is_valid() | layers.opaque  # a hidden sky stays so behind null BSDFs
        primary, resolved = path.bounces == 0, path.is_resolved()
        layers.unfiltered += (emitted + cached) & primary
        emitted, scattered = emitted & ~primary, traced + (cached & ~primary)
        lights_resolved = resolved | (path.was_resolved & ~path.bounce.delta)
        layers.direct += (emitted & lights_resolved) + (scattered & resolved)
        layers.indirect += (emitted & ~lights_resolved) + (scattered & ~resolved)

        in_sight = primary & ~in_scattering
        self.distance += si.t & in_sight & si.is_valid()
        coated = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Glossy)
        albedo = path.throughput * dr.select(coated, 1, query.albedo)  # a coat has no texture
        surface = GBuffer(query.normal, self.distance, albedo)
        layers.gbuffer = dr.select(in_sight & lit, surface, layers.gbuffer)

    def add_medium_alpha(self, passed: mi.Spectrum, sample: mi.Float, active: mi.Bool) -> None:
        self.layers.opaque |= (sample > grey(passed)) & active

    def add_surface_alpha(
        self, scatterer: Scatterer, bounce: Bounce, sample: mi.Float, active: mi.Bool
    ) -> None:
        self.layers.opaque |= scatterer.si.is_valid() & ~bounce.null & active
        self.covered |= scatterer.only_null_lobe() & (sample >= grey(bounce.weight)) & active

    def finish(self) -> Layers:
        """The layers, or black where anything in them is not finite."""
        layers = self.layers
        layers.opaque |= self.covered
        if layers.in_scattered is not None:
            layers.in_scattered.gbuffer.distance = self.distance
        total = layers.total() + sum(layer.gbuffer.albedo for layer in layers.noisy())
        black = Layers.black(layers.opaque, layers.in_scattered is not None)
        return dr.select(dr.all(dr.isfinite(total)), layers, black)
