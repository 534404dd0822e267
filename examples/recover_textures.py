"""Recover two textures from one picture. Usage: python recover_textures.py [STEPS]

This is the loop of Mitsuba's own tutorials, with neural_radiosity in the place of prb.
"""

import sys

import drjit as dr
import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
from tqdm import trange

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes import bundled_scene

mi.set_variant("llvm_ad_rgb")
steps = int(sys.argv[1]) if sys.argv[1:] else 150

y, x = np.mgrid[0:1:48j, 0:1:48j][..., None]
truths = {
    "floor": 0.45 + 0.3 * np.sin(40 * np.hypot(x - 0.5, y - 0.5) + np.array([0, 1, 2])),
    "left": 0.45 + 0.3 * np.sin(25 * x + np.array([4, 2, 0])) * np.cos(12 * y),
}
scene = mi.load_file(str(bundled_scene("door-gap")), resx=128, resy=96, optimize=False)
for shape in scene.shapes():
    if shape.id() in truths:
        texture = {"type": "bitmap", "data": mi.TensorXf(truths[shape.id()]), "raw": True}
        shape.set_bsdf(mi.load_dict({"type": "diffuse", "reflectance": texture}))

photo = mi.render(scene, integrator=NeuralRadiosityIntegrator(train_steps=600), spp=256)

params = mi.traverse(scene)
keys = [f"{name}.bsdf.reflectance.data" for name in truths]
opt = mi.ad.Adam(lr=0.03, params={key: dr.full(mi.TensorXf, 0.45, (48, 48, 3)) for key in keys})
params.update(opt)
integrator = NeuralRadiosityIntegrator(train_steps=300)
before = mi.render(scene, integrator=integrator, spp=64)
losses = []

for step in trange(steps, desc="Recovering"):
    image = mi.render(scene, params, integrator=integrator, spp=4, seed=step)
    loss = dr.mean(dr.square((image - photo) / (photo + 0.1)), axis=None)
    dr.backward(loss)
    opt.set_learning_rate(0.03 * (1 - step / steps))
    opt.step()
    for key in keys:
        opt[key] = dr.clip(opt[key], 0.03, 0.97)
    params.update(opt)
    losses.append(loss.array[0])

after = mi.render(scene, integrator=integrator, spp=64)
figure, axes = plt.subplots(1, 4, figsize=(14, 3), layout="constrained")
for panel, picture, title in zip(
    axes, (before, after, photo), ("Before", "After", "Photo"), strict=False
):
    panel.imshow(mi.util.convert_to_bitmap(picture))
    panel.set(title=title, xticks=[], yticks=[])
axes[3].semilogy(losses)
axes[3].set(xlabel="step", title="Loss")
figure.savefig("recovery.png")
print("Wrote recovery.png.")
