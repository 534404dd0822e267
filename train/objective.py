"""The loss of one batch of training points, ready for backpropagation."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Evaluation
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.model import Model, Parts
from neural_radiosity.transport.rhs import sample_rhs
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.surface import describe, has_lobe

from .lanes import draw, take
from .losses import Loss, buffer_count, differentiates_rhs

# Beyond this width, matrix products beat a network fused into the ray kernel.
WIDEST_FUSED = 64
# One firefly must not own the guide: its weight is capped at this many times the cached radiance.
GUIDE_WEIGHT_LIMIT = 20.0
# Added to the cached radiance, in typical units, wherever a limit is relative to it.
DARKNESS = 0.1
# The sharp part is noisy, and the default mode shows it only in reflections.
SHARP_WEIGHT = 0.15


@dataclass
class Estimate:
    """Right-hand sides of a batch, and the single samples that steer the guide and the walks."""

    buffers: list[Parts]
    directions: mi.Vector3f
    contributions: mi.Float
    from_cache: mi.Float  # the part of each contribution that was read from the cache
    dropped: mi.Float  # non-finite samples


class Objective:
    """Evaluates a loss on the two sides of the rendering equation."""

    def __init__(self, loss: Loss, incident_samples: int, half_precision: bool = False) -> None:
        self.loss = loss
        self.incident_samples = incident_samples
        self.buffers = buffer_count(loss)
        self.attached_rhs = differentiates_rhs(loss)
        self.batched: Evaluation = "batched-half" if half_precision else "batched"

    def fuses_rhs(self, width: int) -> bool:
        return not self.attached_rhs and width <= WIDEST_FUSED

    def estimate_rhs(
        self,
        scene: mi.Scene,
        model: Model,
        si: mi.SurfaceInteraction3f,
        guide: Mixture | None,
        seed: mi.UInt32,
        white_damping: mi.Float,
    ) -> Estimate:
        """Equation 4, with emitter sampling."""
        count, per_buffer = dr.width(si), self.incident_samples // self.buffers
        lane = dr.arange(mi.UInt32, count * self.incident_samples)
        point = lane // self.incident_samples
        with dr.suspend_grad():
            si = take(si, point)
            samples = Samples.grouped(seed, lane, per_buffer)
            active = has_lobe(si, mi.BSDFFlags.Smooth)
            rhs = sample_rhs(scene, si, model.architecture, take(guide, point), samples, active)
            whiteness = dr.clip(10 * rhs.incidence.query.albedo - 9, 0, 1)
            rhs.incidence.weight *= 1 - white_damping * whiteness

        fused = self.fuses_rhs(model.architecture.width)
        if not fused:
            dr.eval(rhs.direct, rhs.incidence, rhs.bounce.weight, rhs.bounce.sharp_weight,
                    rhs.bounce.ray.d)  # fmt: skip
        with dr.suspend_grad(when=not self.attached_rhs):
            evaluation = "fused" if fused else self.batched
            cached = model.radiance(rhs.incidence.query, rhs.reads_cache(), evaluation).total()

        finite = dr.all(dr.isfinite(rhs.value(dr.detach(cached)).total()))
        rhs.bounce.weight &= finite
        rhs.bounce.sharp_weight &= finite
        rhs.incidence.weight &= finite
        value = rhs.value(cached)
        columns = [value.smooth & finite, value.sharp & finite, dr.select(finite, 1.0, 0.0)]
        contributions, from_cache = (
            dr.detach(dr.mean(rhs.bounce.weight * incident)) & finite
            for incident in (rhs.incident(cached), rhs.incidence.weight * cached)
        )
        # Unevaluated, each column would run the ray kernel again.
        dr.eval(columns, contributions, from_cache, rhs.bounce.ray.d)

        smooth, sharp, kept = (dr.block_sum(column, per_buffer) for column in columns)
        means = Parts(smooth / dr.maximum(kept, 1), sharp / dr.maximum(kept, 1))
        first = dr.arange(mi.UInt32, count) * self.buffers
        buffers = [means] if self.buffers == 1 else [take(means, first + i) for i in range(2)]
        return Estimate(buffers, rhs.bounce.ray.d, contributions, from_cache, per_buffer - kept)

    def residual_loss(self, lhs: Parts, buffers: list[Parts], unit: mi.Float) -> mi.Float:
        """The loss of each part, with the other part held equal on both sides."""
        held = dr.detach(lhs)
        smooth = [(part.smooth + held.sharp) / unit for part in (lhs, *buffers)]
        sharp = [(part.sharp + held.smooth) / unit for part in (lhs, *buffers)]
        return self.loss(*smooth) + SHARP_WEIGHT * self.loss(*sharp)

    def guide_loss(
        self, guide: Mixture, estimate: Estimate, brightness: mi.Float, seed: mi.UInt32
    ) -> mi.Float:
        """Cross-entropy of the guide, on one sample per point drawn by its contribution."""
        points = dr.width(brightness)
        chosen, total = draw(estimate.contributions, points, self.incident_samples, seed)
        weight = dr.minimum(total / (self.incident_samples * brightness), GUIDE_WEIGHT_LIMIT)
        direction = take(estimate.directions, chosen) & (total > 0)
        return -weight * dr.log(guide.pdf(direction) + 1e-5)

    def __call__(
        self,
        scene: mi.Scene,
        model: Model,
        si: mi.SurfaceInteraction3f,
        seed: mi.UInt32,
        target_limit: mi.Float,
        white_damping: mi.Float,
        use_guide: bool,
    ) -> tuple[dict[str, mi.Float], list[mi.Float], Estimate]:
        """Each network's loss at ``si``, the columns of the step's statistics, and the samples."""
        with dr.suspend_grad():
            active = has_lobe(si, mi.BSDFFlags.Smooth)
            query = describe(si, active)
            dr.eval(si, query, active)

        lhs = model.radiance(query, active, self.batched)
        guide = model.guide(query, active, self.batched) if use_guide else None
        dr.eval(lhs, guide)
        estimate = self.estimate_rhs(scene, model, si, guide, seed, white_damping)

        def level(parts: Parts) -> mi.Float:
            return dr.maximum(dr.mean(dr.detach(parts.total())) / model.radiance_unit, 0)

        def limited(parts: Parts) -> Parts:
            factor = dr.minimum(1, target_limit * brightness / level(parts))
            return Parts(parts.smooth * factor, parts.sharp * factor)

        brightness = level(lhs) + DARKNESS
        buffers = [limited(parts) for parts in estimate.buffers]
        losses = {"radiance": self.residual_loss(lhs, buffers, model.radiance_unit) & active}
        if guide is not None and dr.grad_enabled(guide):
            loss = self.guide_loss(guide, estimate, brightness * model.radiance_unit, mix(seed, 1))
            losses["guide"] = loss & active

        logs = [dr.log(1 + level(side)) for side in (lhs, estimate.buffers[0])]
        count = dr.select(active, 1.0, 0.0)
        return losses, [count, dr.detach(losses["radiance"]), *logs, estimate.dropped], estimate
