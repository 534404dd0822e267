"""The update of the weights, and the running average of them that is rendered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.opt import SGD, Adam

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.base.frozen import FrozenFunction
from neural_radiosity.base.internals import AdjustedAdam, LossScaler, moments, set_moments
from neural_radiosity.nn.channels import channel_count
from neural_radiosity.nn.field import Weights
from neural_radiosity.nn.grid import GridLevel, HashGrid
from neural_radiosity.nn.networks import GAIN, radiance_field

from . import muon
from .settings import Settings

# With the optimiser "muon", these multiply the learning rate of the hidden layers and of the grid.
MUON_RATE = 3.0
GRID_RATE = 2.0

# Levels with fewer cells across the scene get enough points to average their noise, and are not
# pulled towards zero.
FINE_RESOLUTION = 30
# Edge levels are pulled this much harder, since their noise shows as streaks.
EDGE_PULL = 2.0
# The pull falls as 1 / sqrt(step) from this step on, and is constant before it.
SETTLING_STEPS = 400


def soft_threshold(value: mi.Float, amount: mi.Float) -> mi.Float:
    """``value`` moved towards zero by ``amount``, but not past it."""
    return value - dr.clip(value, -amount, amount)


def relative_pull(level: GridLevel) -> float:
    if max(level.resolution) < FINE_RESOLUTION:
        return 0.0
    return 1.0 if min(level.resolution) == max(level.resolution) else EDGE_PULL


class SparseAdam(AdjustedAdam):
    """Adam for one grid, with an L1 proximal step that shrinks its fine levels towards zero.

    Adam steps as far for noise as for signal, so entries that few points reach drift, and
    mottle the picture. Their mean step over n steps falls as 1 / sqrt(n), and so does the pull.
    """

    def __init__(self, grid: HashGrid, sparsity: float, **options: float) -> None:
        super().__init__(0.0, **options)
        self.pulls = [(span.start, sparsity * relative_pull(level)) for level, span in grid.spans()]

    def adjust(self, value: mi.Float, rate: mi.Float, steps: mi.UInt32) -> mi.Float:
        index = dr.arange(mi.UInt32, len(value))
        pull = mi.Float(0)
        for start, level_pull in self.pulls:
            pull = dr.select(index >= start, level_pull, pull)
        pull *= rate * dr.rsqrt(dr.maximum(mi.Float(steps), SETTLING_STEPS))
        return soft_threshold(value, pull)


class NetworkOptimizer:
    """Adam for all of a network's weights, or else for those that SGD does not take.

    SGD takes the hidden layers, along Muon's directions. It also takes the overall gain: the mean
    residual is faint where albedos are high, and optimisers that normalise their steps leave it a
    few percent off.
    """

    DRJIT_STRUCT: ClassVar = {"parts": list, "momenta": dict, "scaler": object}

    def __init__(self, settings: Settings, weights: Weights) -> None:
        adam = {"beta_2": settings.beta2, "epsilon": 1e-15}  # as Müller et al. (2022)
        self.parts = [Adam(0.0, **adam)]
        self.rates = dict.fromkeys(weights, 1.0)
        self.batch_size = settings.batch_size
        self.momenta: Weights = {}  # Muon's
        rest = dict(weights)
        grid, *hidden, _ = (key for key in weights if key != GAIN)
        field = radiance_field(settings, channel_count())
        if settings.sparsity and grid in field.shapes():
            self.parts.append(SparseAdam(field.grid, settings.sparsity, **adam))
            self.parts[-1][grid] = rest.pop(grid)
        if settings.optimizer == "muon":
            self.parts.append(SGD(0.0, {key: rest.pop(key) for key in hidden}))
            self.momenta = {key: dr.zeros(mi.TensorXf, weights[key].shape) for key in hidden}
            self.rates |= {grid: GRID_RATE} | dict.fromkeys(hidden, MUON_RATE)
            if GAIN in weights:
                self.parts.append(SGD(len(weights[GAIN]) / self.batch_size, {GAIN: rest.pop(GAIN)}))
                del self.rates[GAIN]
        self.parts[0].update(rest)
        self.scaler = LossScaler() if settings.half_precision else None

    def weights(self) -> Weights:
        return {key: dr.detach(value) for part in self.parts for key, value in part.items()}

    def loss_scale(self) -> mi.Float:
        return mi.Float(1 if self.scaler is None else self.scaler.scale_factor)

    def hidden_gradients(self, gradients: Weights) -> Weights:
        """Those that Muon takes, without the loss scale."""
        return {key: gradients[key] / self.loss_scale() for key in self.momenta}

    def descend(
        self, gradients: Weights, directions: Weights, rate: mi.Float, gain_rate: mi.Float
    ) -> None:
        for key, gradient in self.hidden_gradients(gradients).items():
            self.momenta[key] = muon.next_momentum(self.momenta[key], gradient)
        # The loss scaler divides by its scale again.
        gradients = gradients | {key: directions[key] * self.loss_scale() for key in self.momenta}
        if any(GAIN in part for part in self.parts):
            # SGD, unlike the others, would follow the scale of a custom loss.
            limit = self.batch_size * self.loss_scale()
            gradients[GAIN] = dr.clip(gradients[GAIN], -limit, limit)
            if GAIN not in self.rates:
                gradients[GAIN] *= gain_rate
        for part in self.parts:
            for key in part:
                dr.set_grad(part[key], gradients[key])
            # Dr.Jit scales an array-valued rate in place, so each parameter gets its own.
            scheduled = (key for key in part if key in self.rates)
            part.set_learning_rate({key: mi.Float(rate) * self.rates[key] for key in scheduled})
        if self.scaler is None:
            for part in self.parts:
                part.step(eval=False)
        else:
            self.scaler.step_all(self.parts)
        for part in self.parts:
            part.set_learning_rate(dict.fromkeys(part))


def _update(
    networks: list[NetworkOptimizer],
    gradients: Weights,
    average: Weights,
    rate: mi.Float,
    gain_rate: mi.Float,
    blend: mi.Float,
) -> Weights:
    momenta: Weights = {}
    hidden_gradients: Weights = {}
    for network in networks:
        momenta |= network.momenta
        hidden_gradients |= network.hidden_gradients(gradients)
    directions = muon.directions(momenta, hidden_gradients)
    average = dict(average)
    for network in networks:
        network.descend(gradients, directions, rate, gain_rate)
        for key, value in network.weights().items():
            blended = dr.lerp(average[key].array, value.array, blend)
            average[key] = mi.TensorXf(blended, value.shape)
    dr.eval(average, [network.momenta for network in networks])
    return average


class Optimizer:
    """One optimiser per network, so that the guide can be fixed while the cache learns."""

    def __init__(self, settings: Settings, weights: Weights) -> None:
        self.networks = {
            name: NetworkOptimizer(
                settings, {k: v for k, v in weights.items() if k.startswith(name)}
            )
            for name in dict.fromkeys(key.split(".")[0] for key in weights)
        }
        self.average = dict(weights)
        dr.make_opaque(self.networks)
        self._update = FrozenFunction(_update)

    def weights(self) -> Weights:
        return {k: v for network in self.networks.values() for k, v in network.weights().items()}

    def loss_scale(self, network: str) -> mi.Float:
        return self.networks[network].loss_scale()

    def step(self, gradients: Weights, rate: float, gain_rate: float, blend: float) -> None:
        """Update the networks that have gradients, and move the average by ``blend``."""
        learning = [
            network for name, network in self.networks.items() if f"{name}.grid" in gradients
        ]
        factors = (dr.opaque(mi.Float, factor) for factor in (rate, gain_rate, blend))
        self.average = self._update(learning, gradients, self.average, *factors)

    def set_gain(self, gain: mi.TensorXf) -> None:
        """Move the overall gain, and its average, so that the average becomes ``gain``."""
        state = self.state()
        change = np.array(gain) - np.array(self.average[GAIN])
        value = np.array(state[f"{GAIN}/value"]) + change
        self.restore(state | {f"{GAIN}/value": value}, self.average | {GAIN: gain})

    def fits(self, state: Mapping[str, np.ndarray]) -> bool:
        """Whether ``restore`` can take this state."""
        sizes = {key: len(value) for key, value in self.state().items()}
        return sizes == {key: value.size for key, value in state.items()}

    def state(self) -> dict[str, mi.Float]:
        """All that a resumed run needs besides the averaged weights."""
        state = {}
        for name, network in self.networks.items():
            state[f"{name}/loss_scale"] = self.loss_scale(name)
            state |= {f"{key}/moment0": mi.Float(m.array) for key, m in network.momenta.items()}
            for part in network.parts:
                for key, value in part.items():
                    state[f"{key}/value"] = mi.Float(dr.detach(value.array))
                    arrays = ((i, m) for i, m in enumerate(moments(part, key)) if dr.is_array_v(m))
                    state |= {f"{key}/moment{i}": mi.Float(moment) for i, moment in arrays}
        return state

    def restore(self, state: Mapping[str, mi.Float | np.ndarray], average: Weights) -> None:
        def read(name: str) -> mi.Float:
            return own_copy(state[name])

        for name, network in self.networks.items():
            if network.scaler is not None:
                network.scaler.scale_factor = read(f"{name}/loss_scale")
            for key, momentum in network.momenta.items():
                network.momenta[key] = mi.TensorXf(read(f"{key}/moment0"), momentum.shape)
            for part in network.parts:
                for key, value in list(part.items()):
                    part[key] = mi.TensorXf(read(f"{key}/value"), value.shape)
                    restored = tuple(
                        type(moment)(read(f"{key}/moment{i}")) if dr.is_array_v(moment) else moment
                        for i, moment in enumerate(moments(part, key))
                    )
                    set_moments(part, key, restored)
        self.average = dict(average)
        dr.make_opaque(self.networks)
