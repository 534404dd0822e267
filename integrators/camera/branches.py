"""Path splitting: a camera path takes both ways where it crosses a medium or meets glass."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import sample_distance, vacuum
from neural_radiosity.transport.media.tracking import sample_flight
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import delta_bounce
from neural_radiosity.transport.surface import has_lobe, only_lobes

from .layers import LayerSums
from .vertex import Path

LEAST_PROBABILITY = 1e-5  # of a collision; below it, a segment is not worth a second branch
MOST_GLASS_SPLITS = 8  # the surfaces of two tumblers


def has_glass(scene: mi.Scene) -> bool:
    flags = (shape.bsdf().flags() for shape in scene.shapes() if shape.bsdf() is not None)
    passing = mi.BSDFFlags.DeltaTransmission | mi.BSDFFlags.Null
    return any(each & mi.BSDFFlags.DeltaReflection and each & passing for each in flags)


@dataclass
class Branches:
    """The line of sight, and one side branch at a time. Both are traced, with their own weights.

    That is far less noisy than choosing between them. They take turns in one loop, with a stack
    that is one path deep, since a second loop would compile all materials twice.
    """

    waiting: Path  # the line of sight, while a side branch is traced
    aside: mi.Bool  # whether the current path is a side branch
    colliding: mi.Bool  # and one that started with a collision
    crossed: mi.Bool  # whether the current path's medium is already behind it

    @staticmethod
    def start(path: Path) -> Branches:
        return Branches(dr.copy(path), mi.Bool(False), mi.Bool(False), mi.Bool(False))

    def cross(self, context: SceneContext, path: Path, samples: Samples, output: LayerSums) -> Path:
        """``path`` after its medium: at a collision, or at the surface that it was heading for.

        In sight, one branch collides for certain, and the other passes with the transmittance.
        """
        if not context.features.media:
            return path
        in_sight, alpha_sample = ~self.aside, samples.line(Dimension.ALPHA)
        ray, medium = path.bounce.ray, dr.select(self.crossed, vacuum(), path.bounce.medium)
        if (layer := output.layers.in_scattered) is None:
            hit, weight = sample_distance(context, medium, ray, path.hit, samples)
            output.add_medium_alpha(weight, alpha_sample, in_sight)
            return replace(path, hit=hit, throughput=path.throughput * weight)

        # ------------------------------ The passing branch ------------------------------
        primary = (path.bounces == 0) & in_sight
        seen = dr.select(primary, medium, vacuum())
        whole = sample_flight(context, seen, ray, path.hit.t, samples.lane_key())
        splits = dr.max(1 - whole.pdf) > LEAST_PROBABILITY
        passing = replace(path, throughput=path.throughput * whole.transmittance)
        self.waiting = dr.select(splits, passing, self.waiting)
        self.aside, self.colliding = self.aside | splits, self.colliding | splits
        layer.albedo += (path.throughput * (1 - whole.transmittance)) & splits

        # ------------------- The colliding branch, or a later segment --------------------
        medium = dr.select(primary & ~splits, vacuum(), medium)
        forced = dr.select(splits, 1 - whole.pdf, 1)
        hit, weight = sample_distance(context, medium, ray, path.hit, samples, forced)
        passed = dr.select(primary, whole.transmittance, weight)
        output.add_medium_alpha(passed, alpha_sample, in_sight)
        weight &= ~splits | (hit.t < path.hit.t)
        moved = replace(path, hit=hit, throughput=path.throughput * weight)
        return dr.select(primary & ~splits, passing, moved)

    def split_at_glass(
        self, context: SceneContext, si: mi.SurfaceInteraction3f, arrived: Path, sampled: Path
    ) -> Path:
        """In place of the ``sampled`` path, the weaker of two delta lobes. The stronger waits."""
        flags = mi.BSDFFlags
        glass = has_lobe(si, flags.DeltaReflection) & ~has_lobe(si, flags.Smooth)
        glass &= has_lobe(si, flags.DeltaTransmission | flags.Null) & ~self.aside
        glass &= (arrived.bounces == 0) & (arrived.depth < MOST_GLASS_SPLITS)

        def lobe(sample: float) -> tuple[Path, mi.BSDFSample3f]:
            drawn, weight = si.bsdf().sample(only_lobes(flags.Delta), si, sample, 0.5, glass)
            bounce = delta_bounce(context, si, arrived.bounce, drawn, weight)
            path = arrived.extended(bounce, weight * drawn.pdf)
            # The roulette sees the throughput that the path would have had without the split.
            return replace(path, eta=path.eta * dr.rsqrt(drawn.pdf)), drawn

        def split() -> tuple[Path, Path, mi.Bool]:
            (first, a), (last, b) = lobe(0.0), lobe(1 - 2**-24)
            # Their probabilities add up to 1 only if there is no third lobe.
            both = (a.sampled_type != b.sampled_type) & (dr.abs(a.pdf + b.pdf - 1) < 1e-4)
            both &= dr.minimum(a.pdf, b.pdf) > 0
            weak, strong = dr.select(a.pdf < b.pdf, (first, last), (last, first))
            strong.hit = context.scene.ray_intersect_preliminary(
                strong.bounce.ray, False, active=both
            )
            return dr.select(both, weak, sampled), dr.select(both, strong, self.waiting), both

        path, self.waiting, both = where(glass, split, (sampled, self.waiting, mi.Bool(False)))
        self.aside = self.aside | both
        return path

    def resume(self, path: Path, active: mi.Bool) -> tuple[Path, mi.Bool]:
        """Where a side branch has ended, go on along the line of sight."""
        resumed, self.crossed = self.aside & ~active, self.colliding & ~active
        self.aside, self.colliding = self.aside & active, self.colliding & active
        return dr.select(resumed, self.waiting, path), active | resumed
