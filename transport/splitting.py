"""Path splitting where a camera ray crosses a medium that scatters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from .context import SceneContext
from .layers import LayerSums
from .media import sample_distance, vacuum
from .samples import Dimension, Samples
from .tracking import sample_flight
from .vertex import Path

LEAST_PROBABILITY = 1e-5  # of a collision; below it, a segment is not worth a second branch


@dataclass
class MediumSplit:
    """One branch collides for certain, and the other passes with the transmittance.

    That is far less noisy than choosing between them. The branches take turns in one loop, with a
    stack that is one path deep, since a second loop would compile all materials twice.
    """

    passing: Path  # waits while the colliding branch is traced
    colliding: mi.Bool  # whether the current path is that branch
    resumed: mi.Bool  # whether it is the passing one, whose medium is already behind it

    @staticmethod
    def start(path: Path) -> MediumSplit:
        return MediumSplit(dr.copy(path), mi.Bool(False), mi.Bool(False))

    def cross(self, context: SceneContext, path: Path, samples: Samples, output: LayerSums) -> Path:
        """``path`` after its medium: at a collision, or at the surface that it was heading for."""
        if not context.features.media:
            return path
        in_sight, alpha_sample = ~self.colliding, samples.line(Dimension.ALPHA)
        ray, medium = path.bounce.ray, dr.select(self.resumed, vacuum(), path.bounce.medium)
        if (layer := output.layers.in_scattered) is None:
            hit, weight = sample_distance(context, medium, ray, path.hit, samples)
            output.add_medium_alpha(weight, alpha_sample, in_sight)
            return replace(path, hit=hit, throughput=path.throughput * weight)

        # ------------------------------ The passing branch ------------------------------
        primary = path.bounces == 0
        seen = dr.select(primary, medium, vacuum())
        whole = sample_flight(context, seen, ray, path.hit.t, samples.lane_key())
        splits = dr.max(1 - whole.pdf) > LEAST_PROBABILITY
        passing = replace(path, throughput=path.throughput * whole.transmittance)
        self.passing = dr.select(splits, passing, self.passing)
        self.colliding = self.colliding | splits
        layer.gbuffer.albedo += (path.throughput * (1 - whole.transmittance)) & splits

        # ------------------- The colliding branch, or a later segment --------------------
        medium = dr.select(primary & ~splits, vacuum(), medium)
        forced = dr.select(splits, 1 - whole.pdf, 1)
        hit, weight = sample_distance(context, medium, ray, path.hit, samples, forced)
        passed = dr.select(primary, whole.transmittance, weight)
        output.add_medium_alpha(passed, alpha_sample, in_sight)
        weight &= ~splits | (hit.t < path.hit.t)
        moved = replace(path, hit=hit, throughput=path.throughput * weight)
        return dr.select(primary & ~splits, passing, moved)

    def resume(self, path: Path, active: mi.Bool) -> tuple[Path, mi.Bool]:
        """Where the colliding branch has ended, go on with the passing one."""
        self.resumed, self.colliding = self.colliding & ~active, self.colliding & active
        return dr.select(self.resumed, self.passing, path), active | self.resumed
