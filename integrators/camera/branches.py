"""Path splitting: a camera path takes both ways where it crosses a medium or meets glass."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where
from neural_radiosity.transport.bounce import delta_bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import sample_distance
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.media.tracking import sample_flight
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.surface import has_lobe, only_lobes

from .layers import LayerSums
from .vertex import Event, Path

# A segment with a lower chance of a collision is not split, but sampled as later segments are.
LEAST_PROBABILITY = 1e-5
MOST_GLASS_SPLITS = 8  # enough for the surfaces of two drinking glasses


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

    def cross_medium(
        self, context: SceneContext, path: Path, samples: Samples, sums: LayerSums
    ) -> Path:
        """``path`` after its medium: at a collision, or at the surface that it was heading for.

        In sight, one branch collides for certain, and the other passes with the transmittance.
        """
        if not context.features.media:
            return path
        ray = path.bounce.ray
        medium = dr.select(path.medium_crossed, vacuum(), path.bounce.medium)
        alpha_sample = samples.line(Dimension.ALPHA)
        if not context.features.scattering_media:
            _, passed = sample_distance(context, medium, ray, path.hit, samples)
            sums.add_medium_alpha(passed, alpha_sample, ~path.on_side_branch)
            return replace(path, throughput=path.throughput * passed)

        # ------------------------------ The passing branch ------------------------------
        on_line_of_sight = (path.rough_bounces == 0) & ~path.on_side_branch
        seen_medium = dr.select(on_line_of_sight, medium, vacuum())
        whole = sample_flight(context, seen_medium, ray, path.hit.t, samples.lane_key())
        splits = dr.max(1 - whole.pdf) > LEAST_PROBABILITY
        passing = replace(
            path, throughput=path.throughput * whole.transmittance, medium_crossed=mi.Bool(True)
        )
        self.waiting = dr.select(splits, passing, self.waiting)
        sums.add_medium_albedo((path.throughput * (1 - whole.transmittance)) & splits)

        # ------------------- The colliding branch, or a later segment --------------------
        collision_chance = dr.select(splits, 1 - whole.pdf, 1)
        hit, weight = sample_distance(context, medium, ray, path.hit, samples, collision_chance)
        passed = dr.select(on_line_of_sight, whole.transmittance, weight)
        sums.add_medium_alpha(passed, alpha_sample, ~path.on_side_branch)
        weight &= ~splits | (hit.t < path.hit.t)
        return replace(
            path,
            hit=hit,
            throughput=path.throughput * weight,
            on_side_branch=path.on_side_branch | splits,
            in_scattering=path.in_scattering | splits,
        )

    def split_at_glass(self, context: SceneContext, event: Event) -> Path:
        """The path that leaves ``event``. At glass, that is the weaker lobe; the stronger waits."""
        flags = mi.BSDFFlags
        si = event.vertex.si
        arrived = event.vertex.path
        is_glass = has_lobe(si, flags.DeltaReflection) & ~has_lobe(si, flags.Smooth)
        is_glass &= has_lobe(si, flags.DeltaTransmission | flags.Null)
        may_split = is_glass & event.continues & ~arrived.on_side_branch
        may_split &= (arrived.rough_bounces == 0) & (arrived.depth < MOST_GLASS_SPLITS)
        may_split &= arrived.bounces_left > 0

        def lobe(lobe_sample: float) -> tuple[Path, mi.BSDFSample3f]:
            delta = only_lobes(flags.Delta)
            drawn, weight = si.bsdf().sample(delta, si, lobe_sample, 0.5, may_split)
            bounce = delta_bounce(context, si, arrived.bounce, drawn, weight)
            path = arrived.extended(context, bounce, weight * drawn.pdf)
            # The roulette sees the throughput that the path would have had without the split.
            return replace(path, eta=path.eta * dr.rsqrt(drawn.pdf)), drawn

        def split() -> tuple[Path, Path]:
            first_path, first = lobe(0.0)
            last_path, last = lobe(1 - 2**-24)
            # Their probabilities add up to 1 only if there is no third lobe.
            splits = first.sampled_type != last.sampled_type
            splits &= dr.abs(first.pdf + last.pdf - 1) < 1e-4
            splits &= dr.minimum(first.pdf, last.pdf) > 0

            weak = dr.select(first.pdf < last.pdf, first_path, last_path)
            strong = dr.select(first.pdf < last.pdf, last_path, first_path)
            weak.on_side_branch = mi.Bool(True)
            ray = strong.bounce.ray
            strong.hit = context.scene.ray_intersect_preliminary(ray, False, active=splits)
            return dr.select(splits, weak, event.onward), dr.select(splits, strong, self.waiting)

        path, self.waiting = where(may_split, split, (event.onward, self.waiting))
        return path

    def resume(self, path: Path, active: mi.Bool) -> tuple[Path, mi.Bool]:
        """Where a side branch has ended, go on along the line of sight."""
        resumes = path.on_side_branch & ~active
        return dr.select(resumes, self.waiting, path), active | resumes
