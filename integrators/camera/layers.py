"""What a camera path returns: its radiance in layers that differ in their noise, and alpha."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.response import Colours
from neural_radiosity.transport.scatter import Bounce, Scatterer
from neural_radiosity.transport.surface import has_lobe

from .lookups import LookupReservoir
from .vertex import Vertex


@dataclass
class GBuffer:
    """The first surface in sight that is no mirror or glass. It is all zero if there is none."""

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
    unfiltered: (
        mi.Spectrum
    )  # emitters, caustics and point lights, seen directly or through delta lobes
    cached: Layer  # the network's light, seen in the same way
    traced: Layer  # all other light of surfaces
    opaque: mi.Bool  # whether the sample counts towards alpha
    gbuffer: GBuffer
    in_scattered: Layer | None = None  # what media scatter into the line of sight
    lookups: LookupReservoir | None = None  # what the path read from the network

    @staticmethod
    def black(opaque: mi.Bool, in_scattering: bool = False) -> Layers:
        light = mi.Spectrum(0), Layer.black(), Layer.black()
        medium = Layer.black() if in_scattering else None
        return Layers(*light, mi.Bool(opaque), GBuffer.none(), medium)

    def visible(self) -> mi.Spectrum:
        """The light whose only noise is that of a sample's place in its pixel, and of glass."""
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
            return list(
                map(Layer, colours.triples(weight * layer.radiance), colours.albedos(layer.albedo))
            )

        lookups = self.lookups and replace(
            self.lookups, kept=replace(self.lookups.kept, weight=weight * self.lookups.kept.weight)
        )
        layers = colours.triples(weight * self.unfiltered), *map(converted, self.textured())
        return [
            Layers(
                unfiltered,
                cached,
                traced,
                self.opaque,
                self.gbuffer,
                next(iter(medium), None),
                lookups,
            )
            for unfiltered, cached, traced, *medium in zip(*layers, strict=True)
        ]


@dataclass
class Contributions:
    """The radiance that one vertex sends along its path, by its source."""

    emitted: mi.Spectrum
    network: mi.Spectrum
    caustic: mi.Spectrum
    direct: mi.Spectrum  # from emitter sampling
    exact: mi.Spectrum  # from each point-like emitter in turn


@dataclass
class LayerSums:
    """Sorts the contributions of a path's vertices into ``Layers``, and decides its alpha."""

    layers: Layers
    distance: mi.Float  # along the line of sight
    covered: mi.Bool  # by a surface whose null lobe the path took for certain
    sky_shown: mi.Bool  # to rays that have not turned

    @staticmethod
    def start(opaque: bool, in_scattering: bool) -> LayerSums:
        return LayerSums(
            Layers.black(opaque, in_scattering), mi.Float(0), mi.Bool(False), mi.Bool(opaque)
        )

    def add(
        self,
        vertex: Vertex,
        light: Contributions,
        lit: mi.Bool,
        aside: mi.Bool,
        in_scattering: mi.Bool,
    ) -> None:
        """Add a vertex's ``light``. Some of it is traced where it is ``lit``.

        A vertex ``aside`` is on a side branch, such as a reflection in glass.
        """
        layers, path, si, query = self.layers, vertex.path, vertex.si, vertex.query
        emitted, network, caustic, direct, exact = (
            path.throughput * x for x in vars(light).values()
        )
        if layers.in_scattered is not None:
            layers.in_scattered.radiance += (emitted + network + caustic + direct) & in_scattering
        emitted &= si.is_valid() | self.sky_shown | path.turned
        in_sight = (path.bounces == 0) & ~in_scattering
        layers.unfiltered += (emitted + caustic + exact) & in_sight
        layers.cached.radiance += network & in_sight
        later = (emitted + network + caustic) & ~in_sight
        layers.traced.radiance += (direct + later) & ~in_scattering

        coated = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Glossy)
        texture = dr.select(coated, 1, query.albedo)  # a coat has none
        layers.traced.albedo += (path.throughput * texture) & (in_sight & lit)
        layers.cached.albedo += (path.throughput * tint(query)) & (in_sight & vertex.cached)
        in_sight &= ~aside
        self.distance += si.t & in_sight & si.is_valid()
        first = in_sight & (lit | vertex.cached) & (layers.gbuffer.distance == 0)
        layers.gbuffer = dr.select(first, GBuffer(query.normal, self.distance), layers.gbuffer)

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
        total = layers.total() + sum(layer.albedo for layer in layers.textured())
        black = Layers.black(layers.opaque, layers.in_scattered is not None)
        return dr.select(dr.all(dr.isfinite(total)), layers, black)
