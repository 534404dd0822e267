"""The update of the weights, and the running average of them that is rendered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.opt import SGD, Adam, GradScaler, Muon

from neural_radiosity.nn.field import Weights, own_copy
from neural_radiosity.nn.model import GAIN, radiance_field
from neural_radiosity.scenes.backend import channel_count
from neural_radiosity.transport.replay import Replayed

from .settings import Settings
from .sparse import SparseAdam

# Learning rates beside Muon, as multiples of the last layer's.
MUON_RATE = 3.0
GRID_RATE = 2.0
# The gain keeps its rate to the end, so that it has the last word on brightness.
GAIN_RATE = 0.1


class LossScaler(GradScaler):
    # GradScaler leaves its step count out, so a frozen function would not see it change.
    DRJIT_STRUCT: ClassVar = {"scale_factor": object, "it": object}

    def __init__(self) -> None:
        super().__init__(mi.Float(16), growth_interval=500)
        self.it = mi.UInt32(0)


class NetworkOptimizer:
    """Adam for all of a network's weights, or else for those that Muon and SGD do not take.

    Muon takes the hidden layers. SGD takes the overall gain: the mean residual is faint where
    albedos are high, and optimisers that normalise their steps leave it a few percent off.
    """

    DRJIT_STRUCT: ClassVar = {"parts": list, "scaler": object}

    def __init__(self, settings: Settings, weights: Weights) -> None:
        adam = {"beta_2": settings.beta2, "epsilon": 1e-15}
        self.parts = [Adam(0.0, **adam)]
        self.rates = dict.fromkeys(weights, 1.0)
        self.batch_size = settings.batch_size
        rest = dict(weights)
        grid, *hidden, _ = (key for key in weights if key != GAIN)
        field = radiance_field(settings, channel_count())
        if settings.sparsity and grid in field.shapes():
            self.parts.append(SparseAdam(field.grid, settings.sparsity, **adam))
            self.parts[-1][grid] = rest.pop(grid)
        if settings.optimizer == "muon":
            self.parts.append(Muon(0.0, {key: rest.pop(key) for key in hidden}, momentum=0.9))
            self.rates |= {grid: GRID_RATE} | dict.fromkeys(hidden, MUON_RATE)
            if GAIN in weights:
                rate = GAIN_RATE * len(weights[GAIN]) / settings.batch_size
                self.parts.append(SGD(rate, {GAIN: rest.pop(GAIN)}))
                del self.rates[GAIN]
        self.parts[0].update(rest)
        self.scaler = LossScaler() if settings.half_precision else None

    # GradScaler drives this object as one optimiser, through ``state`` and ``step``.
    @property
    def state(self) -> dict[str, tuple]:
        return {key: entry for part in self.parts for key, entry in part.state.items()}

    def step(self, **options: Any) -> None:
        for part in self.parts:
            part.step(**options)

    def descend(self, gradients: Weights, rate: mi.Float) -> None:
        if GAIN in self.state:
            # SGD, unlike the others, would follow the scale of a custom loss.
            limit = self.batch_size * (1 if self.scaler is None else self.scaler.scale_factor)
            gradients = gradients | {GAIN: dr.clip(gradients[GAIN], -limit, limit)}
        for part in self.parts:
            for key in part:
                dr.set_grad(part[key], gradients[key])
            # Dr.Jit scales an array-valued rate in place, so each parameter gets its own.
            scheduled = (key for key in part if key in self.rates)
            part.set_learning_rate({key: mi.Float(rate) * self.rates[key] for key in scheduled})
        if self.scaler is None:
            self.step(eval=False)
        else:
            self.scaler.step(self, eval=False)
        for part in self.parts:
            part.set_learning_rate(dict.fromkeys(part))


def _update(
    networks: list[NetworkOptimizer],
    gradients: Weights,
    average: Weights,
    rate: mi.Float,
    blend: mi.Float,
) -> Weights:
    average = dict(average)
    for network in networks:
        network.descend(gradients, rate)
        for key, (value, *_) in network.state.items():
            blended = dr.lerp(average[key].array, dr.detach(value.array), blend)
            average[key] = mi.TensorXf(blended, value.shape)
    dr.eval(average)
    return average


class Optimizer:
    """One optimiser per network, so that the guide can rest while the cache learns."""

    def __init__(self, settings: Settings, weights: Weights) -> None:
        self.networks = {
            name: NetworkOptimizer(
                settings, {k: v for k, v in weights.items() if k.startswith(name)}
            )
            for name in dict.fromkeys(key.split(".")[0] for key in weights)
        }
        self.average = dict(weights)
        dr.make_opaque(self.networks)
        self._update = Replayed(_update)

    def weights(self) -> Weights:
        entries = (item for network in self.networks.values() for item in network.state.items())
        return {key: dr.detach(value) for key, (value, *_) in entries}

    def loss_scale(self, network: str) -> mi.Float:
        scaler = self.networks[network].scaler
        return mi.Float(1 if scaler is None else scaler.scale_factor)

    def step(self, gradients: Weights, rate: float, blend: float) -> None:
        """Update the networks that have gradients, and move the average by ``blend``."""
        learning = [n for n in self.networks.values() if n.state.keys() <= gradients.keys()]
        factors = (dr.opaque(mi.Float, factor) for factor in (rate, blend))
        self.average = self._update(learning, gradients, self.average, *factors)

    def state(self) -> dict[str, mi.Float]:
        """All that a resumed run needs besides the averaged weights."""
        state = {}
        for name, network in self.networks.items():
            state[f"{name}/loss_scale"] = self.loss_scale(name)
            for key, (value, _, _, moments) in network.state.items():
                state[f"{key}/value"] = mi.Float(dr.detach(value.array))
                arrays = ((i, m) for i, m in enumerate(moments or ()) if dr.is_array_v(m))
                state |= {f"{key}/moment{i}": mi.Float(moment) for i, moment in arrays}
        return state

    def restore(self, state: Mapping[str, mi.Float | np.ndarray]) -> None:
        def read(name: str) -> mi.Float:
            return own_copy(state[name])

        for name, network in self.networks.items():
            if network.scaler is not None:
                network.scaler.scale_factor = read(f"{name}/loss_scale")
            for part in network.parts:
                for key, (value, *_, moments) in list(part.state.items()):
                    part[key] = mi.TensorXf(read(f"{key}/value"), value.shape)
                    restored = moments and tuple(
                        type(moment)(read(f"{key}/moment{i}")) if dr.is_array_v(moment) else moment
                        for i, moment in enumerate(moments)
                    )
                    part.state[key] = (*part.state[key][:3], restored)
        dr.make_opaque(self.networks)
