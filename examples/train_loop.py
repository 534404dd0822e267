"""The training loop, written out. Usage: python train_loop.py [STEPS]"""

import sys

import mitsuba as mi

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import Trainer

mi.set_variant("llvm_ad_rgb")
scene = mi.load_file(str(bundled_scene("cornell-box")))

trainer = Trainer(scene, steps=int(sys.argv[1]) if sys.argv[1:] else 1000)
while not trainer.done:
    loss = trainer.step()
    if trainer.steps % 50 == 0:
        print(f"step {trainer.steps}: loss {loss:.4f}")

image = mi.render(scene, integrator=NeuralRadiosityIntegrator(trainer.cache), spp=16)
mi.util.write_bitmap("cornell-box.png", image, write_async=False)
trainer.cache.save("cornell-box.npz")
