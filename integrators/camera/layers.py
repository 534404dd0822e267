"""What a camera path returns: its radiance in layers that differ in their noise, and alpha."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.response import Colours
from neural_radiosity.transport.surface import has_lobe

from .lookups import LookupReservoir
from .vertex import Event


@dataclass
class GBuffer:
    """The first surface in sight that is no mirror or glass. It is all zero if there is none.

    Where that surface has a null lobe, this is a mean with those behind it, by what each shows.
    """

    normal: mi.Vector3f
    distance: mi.Float

    @staticmethod
    def none() -> GBuffer:
        return GBuffer(mi.Vector3f(0), mi.Float(0))


@dataclass
class Layer:
    radiance: mi.Spectrum
    albedo: mi.Spectrum  # the texture by which that is multiplied

    @staticmethod
    def black() -> Layer:
        return Layer(mi.Spectrum(0), mi.Spectrum(0))


@dataclass
class Layers:
    # Emitters, caustics and the light of point lamps, seen directly or through delta lobes.
    unfiltered: mi.Spectrum
    cached: Layer  # the network's light, seen in the same way
    traced: Layer  # all other light of surfaces
    opaque: mi.Bool  # whether the sample counts towards alpha
    gbuffer: GBuffer
    in_scattered: Layer | None = None  # what media scatter into the line of sight
    lookups: LookupReservoir | None = None  # what the path read from the network

    @staticmethod
    def black(opaque: mi.Bool, in_scattering: bool = False) -> Layers:
        return Layers(
            unfiltered=mi.Spectrum(0),
            cached=Layer.black(),
            traced=Layer.black(),
            opaque=mi.Bool(opaque),
            gbuffer=GBuffer.none(),
            in_scattered=Layer.black() if in_scattering else None,
        )

    def visible(self) -> mi.Spectrum:
        """The light that is not filtered: its only noise is from the pixel's area, and glass."""
        return self.unfiltered + self.cached.radiance

    def noisy(self) -> list[Layer]:
        return [self.traced] if self.in_scattered is None else [self.traced, self.in_scattered]

    def textured(self) -> list[Layer]:
        return [self.cached, *self.noisy()]

    def total(self) -> mi.Spectrum:
        return self.unfiltered + sum(layer.radiance for layer in self.textured())

    def on_film(self, colours: Colours, weight: mi.Spectrum) -> list[Layers]:
        """The layers times ``weight``, in each triple of the film's channels."""

        def converted(layer: Layer) -> list[Layer]:
            radiances = colours.triples(weight * layer.radiance)
            return list(map(Layer, radiances, colours.albedos(layer.albedo)))

        unfiltered = colours.triples(weight * self.unfiltered)
        cached = converted(self.cached)
        traced = converted(self.traced)
        in_scattered = None if self.in_scattered is None else converted(self.in_scattered)
        lookups = None if self.lookups is None else self.lookups.scaled(weight)
        return [
            replace(
                self,
                unfiltered=unfiltered[triple],
                cached=cached[triple],
                traced=traced[triple],
                in_scattered=None if in_scattered is None else in_scattered[triple],
                lookups=lookups,
            )
            for triple in range(len(unfiltered))
        ]


@dataclass
class LayerSums:
    """Sorts the contributions of a path's vertices into ``Layers``, and decides its alpha."""

    layers: Layers
    distance: mi.Float  # along the line of sight
    shown: mi.Float  # the summed weights of the G-buffer's surfaces
    covered: mi.Bool  # by a surface whose null lobe the path took for certain
    sky_shown: mi.Bool  # to rays that have not turned

    @staticmethod
    def start(shows_sky: mi.Bool, in_scattering: bool) -> LayerSums:
        return LayerSums(
            layers=Layers.black(opaque=shows_sky, in_scattering=in_scattering),
            distance=mi.Float(0),
            shown=mi.Float(0),
            covered=mi.Bool(False),
            sky_shown=mi.Bool(shows_sky),
        )

    def add(self, event: Event) -> None:
        self._add_light(event)
        self._add_surface(event)
        self._add_surface_alpha(event)

    def _add_light(self, event: Event) -> None:
        layers = self.layers
        path = event.vertex.path
        emitted = path.throughput * event.light.emitted
        network = path.throughput * event.light.network
        caustic = path.throughput * event.light.caustic
        direct = path.throughput * event.light.direct
        exact = path.throughput * event.light.exact

        if layers.in_scattered is not None:
            everything = emitted + network + caustic + direct
            layers.in_scattered.radiance += everything & path.in_scattering
        emitted &= event.vertex.si.is_valid() | self.sky_shown | path.turned
        in_sight = path.in_sight()
        layers.unfiltered += (emitted + caustic + exact) & in_sight
        layers.cached.radiance += network & in_sight
        reflected = (emitted + network + caustic) & ~in_sight
        layers.traced.radiance += (direct + reflected) & ~path.in_scattering

    def _add_surface(self, event: Event) -> None:
        """The albedos and the geometry, which tell the filter where the picture has edges."""
        layers = self.layers
        vertex = event.vertex
        si = vertex.si
        throughput = vertex.path.throughput
        in_sight = vertex.path.in_sight()

        coated = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Glossy)
        texture = dr.select(coated, 1, vertex.query.albedo)  # a coat's reflection has none
        layers.traced.albedo += (throughput * texture) & (in_sight & event.samples_emitters)
        layers.cached.albedo += (throughput * tint(vertex.query)) & (in_sight & vertex.cached)

        on_line_of_sight = in_sight & ~vertex.path.on_side_branch
        self.distance += si.t & on_line_of_sight & si.is_valid()
        counts = on_line_of_sight & ((self.shown == 0) | vertex.path.bounce.null)
        counts &= event.samples_emitters | vertex.cached
        weight = (grey(throughput * vertex.query.albedo) + 1e-6) & counts
        self.shown += weight
        share = weight / self.shown
        normal = dr.lerp(layers.gbuffer.normal, vertex.query.normal, share)
        distance = dr.lerp(layers.gbuffer.distance, self.distance, share)
        layers.gbuffer = dr.select(counts, GBuffer(normal, distance), layers.gbuffer)

    def _add_surface_alpha(self, event: Event) -> None:
        bounce = event.onward.bounce
        counts = ~event.vertex.path.on_side_branch
        self.layers.opaque |= event.vertex.si.is_valid() & ~bounce.null & counts
        would_stop = event.lobe_sample >= grey(bounce.weight)
        self.covered |= event.null_for_certain & would_stop & counts

    def add_medium_alpha(self, passed: mi.Spectrum, sample: mi.Float, active: mi.Bool) -> None:
        self.layers.opaque |= (sample > grey(passed)) & active

    def add_medium_albedo(self, scattered_share: mi.Spectrum) -> None:
        assert self.layers.in_scattered is not None
        self.layers.in_scattered.albedo += scattered_share

    def finish(self) -> Layers:
        """The layers, or black where anything in them is not finite."""
        layers = self.layers
        layers.opaque |= self.covered
        total = layers.total() + sum(layer.albedo for layer in layers.textured())
        black = Layers.black(layers.opaque, layers.in_scattered is not None)
        return dr.select(dr.all(dr.isfinite(total)), layers, black)
