"""The ``neural_radiosity`` plugin and its registration under every variant."""

from __future__ import annotations

import abc
import contextlib
import numbers
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import llvm_problem, require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.internals import on_variant_change, prepare_sensor
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.samples import Samples

from .camera.sample import sample_layers
from .film.adaptive import Effort
from .gradients.attachment import is_being_optimised
from .gradients.differentiator import Differentiator
from .gradients.single_samples import sample_derivative
from .options import Options, read_options
from .provider import CacheProvider, Request
from .renderer import (
    can_use_cache,
    is_too_poor,
    path_bounces,
    path_settings,
    render_view,
    warn_if_too_poor,
)

PLUGIN_NAME = "neural_radiosity"
Sensor: TypeAlias = "mi.Sensor | int"
Seed: TypeAlias = "int | mi.UInt32"


class NeuralRadiosityIntegrator(abc.ABC):  # noqa: B024
    """Neural radiosity (``neural_radiosity``): renders from a neural cache of the scene's light.

    A render trains a cache where that pays, and later renders and sensors reuse it. Calling
    this class gives a ``mi.SamplingIntegrator`` of the current variant. The arguments are also
    the plugin's properties.

    Args:
        cache: A ``RadianceCache``, or a file, which is trained and written if it is absent.
            In XML, the path is relative to the scene file.
        mode: ``auto`` reads smooth light from the cache and traces sharp reflections. ``lhs``
            reads the cache at the first non-specular hit, and ``rhs`` one bounce later.
            ``unbiased`` converges to the picture of ``path``, whatever the cache holds.
        train_time: Wall seconds of training. By default, as long as the renders are worth.
        train_steps: Steps of training.
        hide_emitters: Hide directly visible emitters, as in ``path``.
        max_depth: The longest paths that count, as in ``path``. -1 for no limit.
        rr_depth: The depth from which traced paths face Russian roulette. It changes their noise
            but not their mean.
        follow: Let a cache that was given follow edits of the scene, as one that was trained
            here does. Its file is not rewritten.
        follow_time: The most seconds that one render spends on catching up with edits.
        follow_steps: The most steps that it takes for that.
    """

    def __new__(
        cls,
        cache: RadianceCache | str | os.PathLike | mi.Properties | None = None,
        *,
        mode: str = "auto",
        train_time: float | None = None,
        train_steps: int | None = None,
        hide_emitters: bool = False,
        max_depth: int = -1,
        rr_depth: int = 5,
        follow: bool = False,
        follow_time: float | None = None,
        follow_steps: int | None = None,
    ) -> Any:
        require_usable_variant()
        if isinstance(cache, mi.Properties):
            return _create(cache)
        options = Options(
            cache=cache,
            mode=mode,
            train_time=train_time,
            train_steps=train_steps,
            hide_emitters=hide_emitters,
            max_depth=max_depth,
            rr_depth=rr_depth,
            follow=follow,
            follow_time=follow_time,
            follow_steps=follow_steps,
        )
        props = mi.Properties(PLUGIN_NAME)
        props["hide_emitters"] = hide_emitters
        return _plugin_class()(props, options)


def _plugin_class() -> type:
    """Each variant has a ``SamplingIntegrator`` of its own, and so needs a subclass of its own."""

    class Plugin(mi.SamplingIntegrator):
        def __init__(self, props: mi.Properties, options: Options) -> None:
            super().__init__(props)
            # ``aov`` asks for the AOV names, and takes colours and gradients from whole renders.
            self._is_wrapped = self._has_rendered = False
            self._provider = CacheProvider(options)
            self._options = options

        @property
        def cache(self) -> RadianceCache | None:
            """The cache of the latest render, or None if none was worth training."""
            return self._provider.cache

        def render(
            self,
            scene: mi.Scene,
            sensor: Sensor = 0,
            seed: Seed = 0,
            spp: int = 0,
            develop: bool = True,
            evaluate: bool = True,
        ) -> mi.TensorXf:
            sensor = pick_sensor(scene, sensor)
            self._has_rendered = True
            request = self._request(sensor, spp)
            error = self._render_once(scene, request, seed, spp)
            spp = sensor.sampler().sample_count()
            if is_too_poor(error, spp) and self._provider.plan_training_for(sensor):
                error = self._render_once(scene, replace(request, samples=0), seed, spp)
            warn_if_too_poor(error, spp)
            image = sensor.film().develop() if develop else mi.TensorXf()
            dr.schedule(image)
            if evaluate:
                dr.eval()
            return image

        def _render_once(self, scene: mi.Scene, request: Request, seed: Seed, spp: int) -> float:
            sensor = request.sensor
            with self._provider.provide(scene, request) as light:
                prepare_sensor(sensor)
                is_optimised = is_being_optimised(light.snapshot.graph)
                is_kept = is_optimised or self._options.cache is not None
                effort = Effort(spp, self._provider.budget.tolerance(is_kept))
                options = self._options
                if light.solution.is_empty and is_optimised:
                    # An optimiser averages the noise itself, and the filter would slow each step.
                    options = replace(options, mode="unbiased")
                return render_view(
                    light.context, light.solution, sensor, options, seed, effort, progress=True
                )

        def sample(
            self,
            scene: mi.Scene,
            sampler: mi.Sampler,
            ray: mi.RayDifferential3f,
            medium: mi.Medium | None = None,
            active: mi.Bool | bool = True,
        ) -> tuple[mi.Spectrum, mi.Bool, list[mi.Float]]:
            """Independent estimates along ``ray``, for integrators that wrap this one."""
            bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d(active))
            samples = Samples.grouped(bits, dr.arange(mi.UInt32, dr.width(ray, bits)))
            start = vacuum() if medium is None else mi.MediumPtr(medium)
            # ``aov`` has counted its samples in ``render``.
            count = 0 if self._has_rendered else dr.width(bits)
            request = Request(None, count, can_use_cache(self._options, spp=1))
            with self._provider.provide(scene, request) as light:
                settings = path_settings(self._options, light.solution, spp=1)
                bounces = path_bounces(self._options)
                layers = sample_layers(
                    light.context,
                    light.solution,
                    settings,
                    ray,
                    start,
                    samples,
                    bounces,
                    mi.Bool(active),
                )
            radiance = layers.total()
            if not (self._is_wrapped and self._has_rendered):
                radiance += sample_derivative(light, self._options, sampler, ray, medium, active)
            return radiance, layers.opaque, []

        def _request(self, sensor: mi.Sensor, spp: int) -> Request:
            spp = spp or sensor.sampler().sample_count()
            width, height = sensor.film().crop_size()
            return Request(sensor, width * height * spp, can_use_cache(self._options, spp))

        @contextlib.contextmanager
        def _differentiator(self, scene: mi.Scene, sensor: Sensor) -> Iterator[Differentiator]:
            sensor = pick_sensor(scene, sensor)
            request = Request(sensor, samples=0, can_use_cache=can_use_cache(self._options))
            with self._provider.provide(scene, request) as light:
                yield Differentiator(light, sensor, self._options)

        def render_forward(
            self, scene: mi.Scene, params: Any, sensor: Sensor = 0, seed: Seed = 0, spp: int = 0
        ) -> mi.TensorXf:
            with self._differentiator(scene, sensor) as differentiator:
                return differentiator.forward(params, seed, spp)

        def render_backward(
            self,
            scene: mi.Scene,
            params: Any,
            grad_in: mi.TensorXf,
            sensor: Sensor = 0,
            seed: Seed = 0,
            spp: int = 0,
        ) -> None:
            with self._differentiator(scene, sensor) as differentiator:
                differentiator.backward(params, grad_in, seed, spp)

        def aov_names(self) -> list[str]:
            self._is_wrapped = True
            return []

        def to_string(self) -> str:
            options = self._options
            return f"NeuralRadiosityIntegrator[mode = {options.mode}, cache = {options.cache}]"

        __repr__ = to_string

    Plugin.__name__ = Plugin.__qualname__ = "NeuralRadiosityIntegrator"
    return NeuralRadiosityIntegrator.register(Plugin)


def pick_sensor(scene: mi.Scene, sensor: Sensor) -> mi.Sensor:
    if not isinstance(sensor, numbers.Integral):
        return sensor
    count = len(scene.sensors())
    if not 0 <= int(sensor) < count:
        fix = f"Choose from 0 to {count - 1}." if count else "Add a sensor to the scene."
        raise NeuralRadiosityError(f"The scene has no sensor {sensor}. {fix}")
    return scene.sensors()[int(sensor)]


def _create(props: mi.Properties) -> Any:
    require_usable_variant()
    return _plugin_class()(props, read_options(props))


def _register(old_variant: str | None, variant: str | None) -> None:
    if variant is None:
        return
    # Said now, because merely loading a scene can abort the process.
    if variant.startswith("llvm") and (problem := llvm_problem()):
        warn(problem)
    mi.register_integrator(PLUGIN_NAME, _create)


def register() -> None:
    """Register the plugin under the current variant, and under each one that is set later."""
    on_variant_change(_register)
    _register(None, mi.variant())
