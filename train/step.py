"""The gradient of one training step, recorded once and then replayed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import grey, row_sums, take
from neural_radiosity.nn.field import Weights
from neural_radiosity.nn.networks import Parts, channel_gain
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.solution import Solution

from .equation import Estimator, RhsEstimate, estimate_rhs, evaluate_lhs
from .losses import Loss, buffer_count, differentiates_rhs
from .sampling.sampler import PointSampler
from .schedule import Restraints
from .settings import Settings
from .setup import Setup

MAX_ACTIVATIONS = 2**26  # a batch whose hidden layers would hold more is split into chunks
GUIDE_WEIGHT_LIMIT = 100.0  # times the cached radiance, so that one firefly cannot own the guide
DARKNESS = 0.1  # added to the cached radiance, in typical units, where a limit is relative to it
SHARP_WEIGHT = 0.15  # the sharp part is noisy, and the default mode shows it only in reflections
BRIGHT_POOL = 8.0  # in typical units; the gradient of the sharp part is doubled at this radiance


def level(radiance: Any) -> mi.Float:
    """The mean over the colour channels, of both parts together."""
    return dr.maximum(grey(Parts.of(dr.detach(radiance)).total()), 0)


def boost_bright_pools(lhs: Any, gain: mi.Spectrum) -> Any:
    """``lhs``, with a larger gradient where the direct light of small lamps is bright.

    A spot's pool may light the whole room, and be hundreds of times as bright. A relative loss
    gives it too weak a gradient to get there. The gain is left out, since all points share it.
    """
    parts = Parts.of(lhs)
    free = parts.sharp * dr.detach(gain) / gain
    boost = dr.maximum(grey(dr.detach(free)), 0) / BRIGHT_POOL * (free - dr.detach(free))
    return type(lhs)([*parts.smooth, *(parts.sharp + boost)])


def residual_loss(loss: Loss, lhs: Any, buffers: list[Any], target_limit: mi.Float) -> mi.Float:
    """The loss of each part, with the other part held equal on both sides."""
    ceiling = target_limit * (level(lhs) + DARKNESS)
    targets = [rhs * dr.minimum(1, ceiling / level(rhs)) for rhs in buffers]
    held, sides = Parts.of(dr.detach(lhs)), [Parts.of(side) for side in (lhs, *targets)]
    smooth = loss(*(side.smooth + held.sharp for side in sides))
    sharp = loss(*(side.sharp + held.smooth for side in sides))
    return smooth + SHARP_WEIGHT * sharp


def guide_loss(guide: Guide, rhs: RhsEstimate, lhs: Any, unit: mi.Float) -> mi.Float:
    """Has the gradient of the cross-entropy -∫ T log q (Dong et al., 2023), T = f L_i cos / L.

    That gradient is -mean(T s ∇V / q²). q blends the guide with the BSDF, so the guide learns what
    the BSDF misses.
    """
    lanes = dr.width(rhs.contributions)
    each = lanes // dr.width(lhs)
    point = dr.arange(mi.UInt32, lanes) // each
    brightness = (level(lhs) + DARKNESS) * unit
    light = dr.clip(rhs.contributions / take(brightness, point), 0, GUIDE_WEIGHT_LIMIT)
    dr.eval(light)
    # A density integrates to 1, so a baseline cuts the gradient's noise and hardly moves its mean.
    others = (take(dr.block_sum(light, each), point) - light) / max(1, each - 1)
    weights = ((light - others) / rhs.densities) & (rhs.densities > 0)
    dr.eval(weights)
    return -guide.share / each * guide.mixture.weighted_sum(rhs.directions, weights)


@dataclass(frozen=True)
class Batch:
    """What is the same for every step of a run."""

    loss: Loss
    estimator: Estimator
    chunks: int
    size: int  # points per chunk

    @staticmethod
    def of(settings: Settings) -> Batch:
        loss, samples = settings.loss_function(), settings.incident_samples
        estimator = Estimator(samples, buffer_count(loss), differentiates_rhs(loss))
        if settings.half_precision:
            estimator = dataclasses.replace(estimator, batched="batched-half")
        queries = settings.batch_size * (1 if estimator.fuses(settings.width) else samples)
        chunks = -(-queries * settings.width * settings.hidden_layers // MAX_ACTIVATIONS)
        return Batch(loss, estimator, chunks, max(2, -(-settings.batch_size // chunks)))


@dataclass
class Objective:
    """What changes from step to step."""

    restraints: Restraints
    balance: mi.Float  # a factor on both sides, for each entry of the gain
    scales: dict[str, mi.Float]  # the loss scale of each network that learns
    guided: bool
    depth: int


@dataclass
class Statistics:
    """Means over a step's points, and the count of its non-finite samples."""

    loss: float
    log_lhs: float  # log(1 + radiance), in units of the scene's typical radiance
    log_rhs: float
    dropped: int

    @staticmethod
    def of(sums: mi.Float) -> Statistics:
        points, loss, log_lhs, log_rhs, dropped = np.array(sums).tolist()  # the one read of a step
        points = max(points, 1)
        return Statistics(loss / points, log_lhs / points, log_rhs / points, int(dropped))


def batch_gradient(
    context: SceneContext,
    solution: Solution,
    sampler: PointSampler,
    batch: Batch,
    objective: Objective,
    seed: mi.UInt32,
) -> tuple[Weights, mi.Float]:
    """Algorithm 1 of Cho and Cho (2024). Returns gradients, and the sums for ``Statistics``."""
    weights = {key: mi.TensorXf(dr.detach(value)) for key, value in solution.weights.items()}
    trained = {key: x for key, x in weights.items() if key.split(".")[0] in objective.scales}
    dr.enable_grad(trained)
    solution, restraints = solution.with_weights(weights), objective.restraints
    estimator = dataclasses.replace(batch.estimator, depth=objective.depth)

    # --------------------------------- Both sides ---------------------------------
    with dr.suspend_grad():
        points, guide = sampler.sample(context, batch.size, seed, objective.depth), None
    if objective.guided:
        # The guide does not know the viewing direction, so it serves diffuse lobes only.
        share = solution.architecture.guided_share * points.diffuse_share
        mixture = solution.guide(points.query, points.active, estimator.batched)
        dr.schedule(guide := Guide.at(points.si, mixture, share))
    lhs = evaluate_lhs(solution, points, estimator.batched)
    rhs = estimate_rhs(context, solution, points, estimator, guide, restraints.white_damping)
    sampler.follow_light(context, points, rhs.directions, rhs.from_cache)

    # ----------------------------------- Losses -----------------------------------
    channels, wavelengths = solution.channels, points.query.wavelengths
    # In a medium that scatters, the sharp part also holds the noisy forward peak.
    if solution.architecture.traces_lights() and not solution.features.scattering_media:
        lhs = boost_bright_pools(lhs, channel_gain(weights, channels, wavelengths))
    balance = channels.gain(objective.balance, wavelengths)
    left, *right = (side * type(side)([*balance] * 2) for side in (lhs, *rhs.buffers))
    # The semi-gradient's dr.detach is in batch.loss: see losses.semi_gradient.
    loss = residual_loss(batch.loss, left, right, restraints.target_limit) & points.active
    total = objective.scales["radiance"] * loss
    if guide is not None and "guide" in objective.scales:
        entropy = guide_loss(guide, rhs, lhs, solution.unit)
        total += objective.scales["guide"] * (entropy & points.active)
    logs = [dr.log(1 + level(side)) for side in (lhs, rhs.buffers[0])]
    columns = [dr.select(points.active, 1.0, 0.0), dr.detach(loss), *logs, rhs.dropped]
    sums = row_sums(columns, batch.size)

    dr.backward(total, flags=dr.ADFlag.Default | dr.ADFlag.AllowNoGrad)
    return dr.grad(trained), sums


def step_gradient(
    setup: Setup, solution: Solution, batch: Batch, objective: Objective
) -> tuple[Weights, mi.Float]:
    """The sum of ``batch_gradient`` over the chunks. It does not wait for the last kernels."""
    seeds = np.random.SeedSequence([setup.settings.seed, setup.record.steps])
    setup.sampler.resize(batch.size)
    total: Any = None
    for seed in seeds.generate_state(batch.chunks).tolist():
        gradients, sums = setup.context.frozen(batch_gradient)(
            solution, setup.sampler, batch, objective, dr.opaque(mi.UInt32, seed)
        )
        if total is not None:
            gradients = {key: total[0][key] + value for key, value in gradients.items()}
            sums = total[1] + sums
            dr.eval(gradients, sums)
            dr.sync_thread()  # or every chunk's buffers would be allocated at once
        total = gradients, sums
    return total
