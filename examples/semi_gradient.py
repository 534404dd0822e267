"""Cho and Cho's training loop, in plain Dr.Jit. Usage: python semi_gradient.py [STEPS]

Delete the dr.detach around rhs, and it is the baseline of Hadadan et al., whose cache is too dark.
Render with mode="lhs" to see that, since the default mode corrects it.
"""

import sys

import drjit as dr
import mitsuba as mi
from drjit.opt import Adam
from tqdm import trange

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import RenderingEquation, losses

mi.set_variant("llvm_ad_rgb")
scene = mi.load_file(str(bundled_scene("cornell-box")))
steps = int(sys.argv[1]) if sys.argv[1:] else 300

equation = RenderingEquation(scene)
optimizer = Adam(lr=0.02, params=equation.weights)

for step in trange(steps):
    points = equation.sample_points(4096, seed=step)
    lhs = equation.lhs(optimizer, points)  # what the network says
    rhs = equation.rhs(optimizer, points, samples=8)  # what one more bounce says

    residual = lhs - dr.detach(rhs)  # the semi-gradient
    loss = dr.mean(dr.squared_norm(residual) / losses.normaliser(lhs))

    dr.backward(loss)
    optimizer.set_learning_rate(0.02 * (1 - step / steps))
    optimizer.step()

cache = equation.cache(optimizer)
cache.save("semi-gradient.npz")
image = mi.render(scene, integrator=NeuralRadiosityIntegrator(cache), spp=16)
mi.util.write_bitmap("semi-gradient.png", image, write_async=False)
