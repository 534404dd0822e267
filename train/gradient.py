"""The gradient of one training step, recorded once and then replayed."""

from __future__ import annotations

import dataclasses

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.field import Weights
from neural_radiosity.transport.guiding import Guide, guided_share
from neural_radiosity.transport.samples import mix
from neural_radiosity.transport.split import Split

from .equation import RenderingEquation
from .estimate import fuses
from .losses import buffer_count, differentiates_rhs
from .objective import guide_loss, level, residual_loss
from .points import Walkers, follow_light
from .schedule import Restraints
from .settings import Settings
from .watchdog import Statistics

# A batch whose hidden layers would hold more values than this is split, and its gradients added.
MAX_ACTIVATIONS = 2**26


class Batch:
    """How a step's points are sampled and weighed."""

    def __init__(self, settings: Settings) -> None:
        self.loss = settings.loss_function()
        self.samples = settings.incident_samples
        self.buffers = buffer_count(self.loss)
        self.attached = differentiates_rhs(self.loss)
        per_point = 1 if fuses(self.attached, settings.width) else self.samples
        activations = settings.batch_size * per_point * settings.width * settings.hidden_layers
        self.chunks = -(-activations // MAX_ACTIVATIONS)
        self.size = max(2, -(-settings.batch_size // self.chunks))


def batch_gradient(
    equation: RenderingEquation,
    batch: Batch,
    weights: Weights,
    seed: mi.UInt32,
    restraints: Restraints,
    loss_scales: dict[str, mi.Float],
    guided: bool,
) -> tuple[Weights, list[mi.Float]]:
    """The paper's Algorithm 1, for the networks that ``loss_scales`` names."""
    weights = {key: mi.TensorXf(dr.detach(value)) for key, value in weights.items()}
    trained = {key: value for key, value in weights.items() if key.split(".")[0] in loss_scales}
    dr.enable_grad(trained)
    model = equation.with_weights(weights)

    points = equation.sample_points(batch.size, seed)
    guide = None
    if guided:
        share = guided_share(points.si, points.diffuseness, model.architecture.guided_share)
        guide = Guide(model.guide(points.query, points.active, equation.batched), share)
        dr.schedule(guide)
    lhs = equation.lhs(weights, points)
    rhs = equation.estimate_rhs(
        weights, points, batch.samples, batch.buffers, batch.attached, guide,
        restraints.white_damping,
    )  # fmt: skip

    left, *right = (side * type(side)([*equation.balance] * 2) for side in (lhs, *rhs.buffers))
    # The semi-gradient's dr.detach is in batch.loss: see losses.semi_gradient.
    loss = residual_loss(batch.loss, left, right, restraints.target_limit) & points.active
    total = loss_scales["radiance"] * loss
    if guide is not None and "guide" in loss_scales:
        entropy = guide_loss(guide, rhs, lhs, model.radiance_unit)
        total += loss_scales["guide"] * (entropy & points.active)
    if equation.settings.points == "walks":
        equation.walkers = follow_light(
            Split.of(model), equation.walkers, points, rhs.directions, rhs.from_cache, mix(seed, 3)
        )
    logs = [dr.log(1 + level(side)) for side in (lhs, rhs.buffers[0])]
    columns = [dr.select(points.active, 1.0, 0.0), dr.detach(loss), *logs, rhs.dropped]
    dr.schedule(columns, equation.walkers)

    dr.backward(total, flags=dr.ADFlag.Default | dr.ADFlag.AllowNoGrad)
    return dr.grad(trained), [dr.sum(column) for column in columns]


class GradientEstimator:
    """Replays ``batch_gradient``, in as many chunks as memory asks for."""

    def __init__(self, equation: RenderingEquation) -> None:
        self.equation = equation
        self.batch = Batch(equation.settings)
        equation.walkers = Walkers.unstarted(self.batch.size)
        self.replayed = Replayed(batch_gradient)

    def __call__(
        self,
        weights: Weights,
        step: int,
        restraints: Restraints,
        loss_scales: dict[str, mi.Float],
        guided: bool,
    ) -> tuple[Weights, list[mi.Float]]:
        """Gradients, and the sums that ``statistics`` reads. Neither waits for the kernels."""
        equation, batch = self.equation, self.batch
        seeds = np.random.SeedSequence([equation.settings.seed, step]).generate_state(batch.chunks)
        limits = Restraints(*(dr.opaque(mi.Float, x) for x in dataclasses.astuple(restraints)))
        gradients: Weights = {}
        sums: list[mi.Float] = []
        for index, seed in enumerate(seeds.tolist()):
            more_gradients, more_sums = self.replayed(
                equation, batch, weights, dr.opaque(mi.UInt32, seed), limits, loss_scales, guided
            )
            if index:
                more_gradients = {k: gradients[k] + v for k, v in more_gradients.items()}
                more_sums = [a + b for a, b in zip(sums, more_sums, strict=True)]
                dr.eval(more_gradients, more_sums)
                dr.sync_thread()  # or every chunk's buffers would be allocated at once
            gradients, sums = more_gradients, more_sums
        return gradients, sums


def statistics(sums: list[mi.Float]) -> Statistics:
    points, loss, log_lhs, log_rhs, dropped = (value[0] for value in sums)
    points = max(points, 1)
    return Statistics(loss / points, log_lhs / points, log_rhs / points, int(dropped))
