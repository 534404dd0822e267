"""Adam, its learning-rate schedule, and the running average of the weights that is rendered."""

from __future__ import annotations

from collections.abc import Mapping

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.opt import Adam, GradScaler

from neural_radiosity.nn.field import Weights
from .settings import Settings

WARM_UP_STEPS = 20
DECAYED = "radiance.grid"
DECAY_FROM = 0.3
STATE = ("value", "count", "mean", "variance")


def learning_rate(settings: Settings, step: int, progress: float) -> float:
    if settings.schedule == "stepped":
        return settings.learning_rate * settings.decay_factor ** (step // settings.decay_every)
    warm_up = min(1, (step + 1) / WARM_UP_STEPS)
    return settings.learning_rate * warm_up * min(1, max(0.02, (1 - progress) / (1 - DECAY_FROM)))


def target_limit(settings: Settings, step: int) -> float:
    """How many times the cache's value a target may be.

    At first, brightly lit places are off by orders of magnitude, and their gradients would drown
    all others. The limit darkens noisy targets, so it grows until it has no effect.
    """
    if settings.limit_doubling == 0:
        return 1e30
    return 4 * (1 + step / settings.limit_doubling)


def _update(
    optimizers: list[Adam],
    scalers: list[GradScaler],
    gradients: Weights,
    average: Weights,
    rate: mi.Float,
    blend: mi.Float,
    decay: float,
) -> Weights:
    average = dict(average)
    for adam, scaler in zip(optimizers, scalers, strict=True):
        for key in adam:
            if decay and key.endswith(DECAYED):
                shrunk = dr.detach(adam[key]) * (1 - rate * decay)
                dr.enable_grad(shrunk)
                adam.state[key] = (shrunk, *adam.state[key][1:])
            dr.set_grad(adam[key], gradients[key])
        # Adam scales an array-valued rate in place, so each parameter gets a copy of its own.
        adam.set_learning_rate({key: mi.Float(rate) for key in adam})
        if scaler is None:
            adam.step(eval=False)
        else:
            scaler.step(adam, eval=False)
        adam.set_learning_rate(dict.fromkeys(adam))
        for key in adam:
            blended = dr.lerp(average[key].array, dr.detach(adam[key].array), blend)
            average[key] = mi.TensorXf(blended, average[key].shape)
    dr.eval(average)
    return average


class LossScaler(GradScaler):
    # GradScaler leaves its step count out, so a frozen function would not see it change.
    DRJIT_STRUCT = {"scale_factor": object, "it": object}  # noqa: RUF012


class Optimizer:
    """One Adam per network, so that the guide can rest while the cache learns."""

    def __init__(self, settings: Settings, weights: Weights) -> None:
        self.decay = settings.weight_decay
        self.adams: dict[str, Adam] = {}
        for key, value in weights.items():
            network = key.split(".")[0]
            if network not in self.adams:
                self.adams[network] = Adam(0.0, beta_2=settings.beta2, epsilon=1e-15)
            self.adams[network][key] = value
        self.average = {key: mi.TensorXf(dr.detach(value)) for key, value in weights.items()}
        self.scalers = {
            network: self._scaler() if settings.half_precision else None for network in self.adams
        }
        dr.make_opaque(self.adams, self.scalers)
        self._update = dr.freeze(_update, auto_opaque=False)

    @staticmethod
    def _scaler() -> LossScaler:
        scaler = LossScaler(mi.Float(1024), growth_interval=500)
        scaler.it = mi.UInt32(0)
        return scaler

    def weights(self) -> Weights:
        return {key: dr.detach(adam[key]) for adam in self.adams.values() for key in adam}

    def loss_scale(self, network: str) -> mi.Float:
        scaler = self.scalers[network]
        return mi.Float(1) if scaler is None else mi.Float(scaler.scale_factor)

    def state(self) -> dict[str, mi.Float]:
        """All that a resumed run needs besides the averaged weights."""
        state = {}
        for network, adam in self.adams.items():
            state[f"{network}/loss_scale"] = self.loss_scale(network)
            for key, (value, _, _, (count, mean, variance, _)) in adam.state.items():
                arrays = (dr.detach(value.array), mi.Float(count), mean, variance)
                state |= {f"{key}/{k}": mi.Float(v) for k, v in zip(STATE, arrays, strict=True)}
        return state

    def restore(self, state: Mapping[str, mi.Float | np.ndarray]) -> None:
        for network, adam in self.adams.items():
            if scaler := self.scalers[network]:
                scaler.scale_factor = mi.Float(state[f"{network}/loss_scale"])
            for key in list(adam):
                value, count, mean, variance = (mi.Float(state[f"{key}/{k}"]) for k in STATE)
                adam[key] = mi.TensorXf(value, adam[key].shape)
                adam.state[key] = (*adam.state[key][:3], (mi.UInt32(count), mean, variance, None))
        dr.make_opaque(self.adams, self.scalers)

    def step(self, gradients: Weights, rate: float, blend: float) -> None:
        """Update the networks that have gradients, and move the average by ``blend``."""
        networks = sorted({key.split(".")[0] for key in gradients})
        self.average = self._update(
            [self.adams[network] for network in networks],
            [self.scalers[network] for network in networks],
            gradients,
            self.average,
            dr.opaque(mi.Float, rate),
            dr.opaque(mi.Float, blend),
            self.decay,
        )
