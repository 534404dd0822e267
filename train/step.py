"""The gradient of one training step, recorded once and then replayed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import row_sums
from neural_radiosity.nn.field import Weights
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import brightness

from . import aids
from .aids import Restraints
from .equation import Estimator, estimate_rhs, evaluate_lhs, radiance_reader
from .guiding import guide_loss
from .losses import Loss, buffer_count, differentiates_rhs
from .sampling.sampler import PointSampler
from .settings import Settings
from .setup import Setup

MAX_ACTIVATIONS = 2**26  # a batch whose hidden layers would hold more is split into chunks


@dataclass(frozen=True)
class Batch:
    """What is the same for every step of a run."""

    loss: Loss
    estimator: Estimator
    chunks: int
    size: int  # points per chunk

    @staticmethod
    def of(settings: Settings) -> Batch:
        loss = settings.loss_function()
        samples = settings.incident_samples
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
    depth: int  # of the targets in a medium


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
    """Algorithm 1 of Cho and Cho (2024): the gradient of Σ loss(L_θ(x), R(x)) over a batch.

    Args:
        context: The scene.
        solution: Holds the weights θ.
        sampler: Draws the points x.
        batch: The loss, and the numbers of points and samples.
        objective: The networks that learn, and this step's restraints.
        seed: Of this batch.

    Returns:
        The gradient of each weight that learns, and the sums for ``Statistics``.
    """
    weights = {key: mi.TensorXf(dr.detach(value)) for key, value in solution.weights.items()}
    trained = {key: x for key, x in weights.items() if key.split(".")[0] in objective.scales}
    dr.enable_grad(trained)
    solution = solution.with_weights(weights)
    estimator = dataclasses.replace(batch.estimator, depth=objective.depth)

    # --------------------------------- Both sides ---------------------------------
    with dr.suspend_grad():
        points = sampler.sample(context, batch.size, seed, objective.depth)
    guide = None
    if objective.guided:
        # The guide does not know the viewing direction, so it serves diffuse lobes only.
        share = solution.architecture.guided_share * points.diffuse_share
        mixture = solution.guide(points.query, points.active, estimator.batched)
        guide = Guide.at(points.si, mixture, share)
        dr.schedule(guide)
    lhs = evaluate_lhs(solution, points, estimator.batched)
    radiance = aids.damp_white(radiance_reader(solution, estimator), objective.restraints)
    rhs = estimate_rhs(context, solution, radiance, points, estimator, guide)
    aids.follow_light(context, sampler, points, rhs)

    # ----------------------------------- Losses -----------------------------------
    lhs = aids.boost_bright_pools(solution, points, lhs)
    balanced = partial(aids.balance_channels, solution, points, objective.balance)
    prediction = balanced(lhs)
    targets = [balanced(buffer) for buffer in rhs.buffers]
    targets = aids.limit_targets(prediction, targets, objective.restraints)
    # The semi-gradient's dr.detach is in batch.loss: see losses.semi_gradient.
    loss = aids.loss_by_part(batch.loss, prediction, targets) & points.active
    total = objective.scales["radiance"] * loss
    if guide is not None and "guide" in objective.scales:
        entropy = guide_loss(guide, solution, lhs, rhs)
        total += objective.scales["guide"] * (entropy & points.active)

    count = dr.select(points.active, 1.0, 0.0)
    log_lhs = dr.log(1 + brightness(lhs))
    log_rhs = dr.log(1 + brightness(rhs.buffers[0]))
    sums = row_sums([count, dr.detach(loss), log_lhs, log_rhs, rhs.dropped], batch.size)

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
