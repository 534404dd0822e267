"""What a camera path returns: its light, in layers that differ in their noise."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi


@dataclass
class Source:
    """The surface from which a camera path goes on by chance. It is all zero if there is none."""

    normal: mi.Vector3f
    distance: mi.Float
    tint: mi.Spectrum  # by which its texture multiplies the traced light

    @staticmethod
    def none() -> Source:
        return Source(mi.Vector3f(0), mi.Float(0), mi.Spectrum(0))


@dataclass
class Layer:
    """Noisy light, and what tells a denoiser its edges."""

    radiance: mi.Spectrum
    source: Source


@dataclass
class Light:
    """The radiance along a ray, and whether it counts towards alpha."""

    crisp: mi.Spectrum  # lamps and cached light, seen directly or through mirrors and glass
    first: mi.Spectrum  # traced: the direct light of what the eye sees, and narrow reflections
    later: mi.Spectrum  # traced: all the rest
    opaque: mi.Bool
    source: Source
    haze: Layer | None = None  # what media scatter into the line of sight

    def layers(self) -> list[Layer]:
        """All but the crisp light."""
        traced = Layer(self.first + self.later, self.source)
        return [traced] if self.haze is None else [traced, self.haze]

    def total(self) -> mi.Spectrum:
        return self.crisp + sum(layer.radiance for layer in self.layers())

    def scale(self, factor: mi.Spectrum) -> None:
        self.crisp, self.first, self.later = (
            x * factor for x in (self.crisp, self.first, self.later)
        )
        if self.haze is not None:
            self.haze.radiance = self.haze.radiance * factor

    def drop_non_finite(self) -> None:
        layers = self.layers()
        finite = dr.all(dr.isfinite(self.total() + sum(layer.source.tint for layer in layers)))
        self.crisp, self.first, self.later = (
            x & finite for x in (self.crisp, self.first, self.later)
        )
        self.source = dr.select(finite, self.source, Source.none())
        for haze in layers[1:]:
            haze.radiance, haze.source.tint = haze.radiance & finite, haze.source.tint & finite
