"""A path tracer whose paths end in the cache. Usage: python own_path_tracer.py [STEPS]"""

import sys

import drjit as dr
import mitsuba as mi

from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import Trainer

mi.set_variant("llvm_ad_rgb")
scene = mi.load_file(str(bundled_scene("glass-under-sky")))
light = Trainer(scene, steps=int(sys.argv[1]) if sys.argv[1:] else 500).run().bind(scene)


class CachedPaths(mi.SamplingIntegrator):
    """Samples BSDFs up to the first surface that the cache covers, and reads the rest there."""

    @dr.syntax
    def sample(self, scene, sampler, ray, medium=None, active=True):
        ray = mi.Ray3f(ray)
        active = mi.Bool(active)
        depth = mi.UInt32(0)
        radiance = mi.Spectrum(0)
        throughput = mi.Spectrum(1)
        while active:
            si = scene.ray_intersect(ray)
            ends = light.covers(si)
            radiance += throughput * (si.emitter(scene).eval(si) + light.radiance(si, ends))

            bounce, weight = si.bsdf().sample(
                mi.BSDFContext(), si, sampler.next_1d(), sampler.next_2d()
            )
            ray = si.spawn_ray(si.to_world(bounce.wo))
            throughput *= weight
            depth += 1
            active = si.is_valid() & ~ends & (dr.max(throughput) > 0) & (depth < 32)
        return radiance, mi.Bool(True), []


image = mi.render(scene, integrator=CachedPaths(mi.Properties()), spp=16)
mi.util.write_bitmap("own-path-tracer.png", image, write_async=False)
