"""The gradient of one training step, recorded once and then replayed."""

from __future__ import annotations

import dataclasses

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.field import Weights
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.replay import Replayed
from neural_radiosity.transport.samples import Samples, mix

from .objective import Objective
from .origins import Rays
from .points import Walkers, follow_light, shape_areas, uniform_points, walk
from .schedule import Restraints
from .settings import Settings

# A batch whose hidden layers would hold more values than this is split, and its gradients added.
MAX_ACTIVATIONS = 2**26


@dataclasses.dataclass
class Statistics:
    """Means over a step's points, and the count of its non-finite samples."""

    loss: float
    log_lhs: float  # log(1 + radiance), in units of the scene's typical radiance
    log_rhs: float
    dropped: int


def _chunk_gradient(
    objective: Objective,
    scene: mi.Scene,
    model: Model,
    source: Rays | mi.DiscreteDistribution,
    walkers: Walkers,
    seed: mi.UInt32,
    restraints: tuple[mi.Float, mi.Float],
    loss_scales: dict[str, mi.Float],
    use_guide: bool,
) -> tuple[Weights, list[mi.Float], Walkers]:
    """Gradients of the networks named in ``loss_scales``, on the next batch of points."""
    with dr.suspend_grad():
        samples = Samples.grouped(mix(seed, 2), dr.arange(mi.UInt32, dr.width(walkers)))
        if isinstance(source, Rays):
            si, walkers = walk(scene, source, walkers, samples)
            dr.schedule(walkers)
        else:
            si = uniform_points(scene, source, samples)

    weights = {key: mi.TensorXf(dr.detach(value)) for key, value in model.weights.items()}
    trained = {key: value for key, value in weights.items() if key.split(".")[0] in loss_scales}
    dr.enable_grad(trained)
    model = dataclasses.replace(model, weights=weights)
    losses, totals, estimate = objective(scene, model, si, seed, *restraints, use_guide)
    if isinstance(source, Rays):
        walkers = follow_light(walkers, si, estimate.directions, estimate.from_cache, mix(seed, 3))
    dr.schedule(totals, walkers)
    total = sum(losses[network] * scale for network, scale in loss_scales.items())
    dr.backward(total, flags=dr.ADFlag.Default | dr.ADFlag.AllowNoGrad)
    return dr.grad(trained), [dr.sum(column) for column in totals], walkers


class GradientEstimator:
    """Draws training points and differentiates the loss at them."""

    def __init__(self, scene: mi.Scene, settings: Settings, starts: Rays) -> None:
        self.scene = scene
        self.seed = settings.seed
        self.source = starts if settings.points == "walks" else shape_areas(scene)
        self.objective = Objective(
            settings.loss_function(), settings.incident_samples, settings.half_precision
        )
        fused = self.objective.fuses_rhs(settings.width)
        queries = settings.batch_size * (1 if fused else settings.incident_samples)
        chunks = -(-queries * settings.width * settings.hidden_layers // MAX_ACTIVATIONS)
        size = max(2, -(-settings.batch_size // chunks))
        self.walkers = [Walkers.unstarted(size) for _ in range(chunks)]
        self.chunk_gradient = Replayed(_chunk_gradient)

    def __call__(
        self,
        model: Model,
        step: int,
        restraints: Restraints,
        loss_scales: dict[str, mi.Float],
        use_guide: bool,
    ) -> tuple[Weights, list[mi.Float]]:
        """Gradients, and the sums that ``statistics`` reads. Neither waits for the kernels."""
        seeds = np.random.SeedSequence([self.seed, step]).generate_state(len(self.walkers))
        limits = tuple(dr.opaque(mi.Float, x) for x in dataclasses.astuple(restraints))
        gradients: Weights = {}
        sums: list[mi.Float] = []
        for index, seed in enumerate(seeds.tolist()):
            more_gradients, more_sums, self.walkers[index] = self.chunk_gradient(
                self.objective, self.scene, model, self.source, self.walkers[index],
                dr.opaque(mi.UInt32, seed), limits, loss_scales, use_guide,
            )  # fmt: skip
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
