"""Recover the camera's pose from a photo. Usage: python recover_pose.py [STEPS]

The light does not change when the camera moves, so one short training serves every step.
"""

import sys

import drjit as dr
import matplotlib.pyplot as plt
import mitsuba as mi
from tqdm import trange

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes import bundled_scene

mi.set_variant("llvm_ad_rgb")
steps = int(sys.argv[1]) if sys.argv[1:] else 100

scene = mi.load_file(str(bundled_scene("door-gap")), resx=96, resy=72)
integrator = NeuralRadiosityIntegrator(train_steps=300)
photo = mi.render(scene, integrator=integrator, spp=256)

params = mi.traverse(scene)
key = "sensor.to_world"
true_pose = mi.Transform4f(params[key])
pivot = mi.Vector3f(0, 0, 4)
opt = mi.ad.Adam(lr=0.02, beta_1=0.5, beta_2=0.9)
opt["shift"] = mi.Vector3f(0.15, -0.1, 0.2)
opt["turn"] = mi.Vector2f(0.06, -0.04)  # radians


def place_camera() -> None:
    yaw, pitch = dr.rad2deg(opt["turn"])
    # It turns about a point in the room. Turns about itself would look much like shifts.
    pose = true_pose.translate(opt["shift"] + pivot).rotate([0, 1, 0], yaw).rotate([1, 0, 0], pitch)
    params[key] = pose.translate(-pivot)
    params.update()


place_camera()
before = mi.render(scene, integrator=integrator, spp=64)
for step in trange(steps, desc="Recovering"):
    image = mi.render(scene, params, integrator=integrator, spp=4, seed=step)
    # The logarithm keeps the lamp from outweighing the room.
    dr.backward(dr.mean(dr.square(dr.log((image + 0.02) / (photo + 0.02))), axis=None))
    opt.set_learning_rate(0.02 * (1 - step / steps))
    opt.step()
    place_camera()
after = mi.render(scene, integrator=integrator, spp=64)

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
pictures = {"Before": before, "After": after, "Photo": photo}
for panel, (title, picture) in zip(axes, pictures.items(), strict=True):
    panel.imshow(mi.util.convert_to_bitmap(picture))
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("pose.png")
print(f"The camera is {dr.norm(opt['shift'])[0]:.3f} from its place. Wrote pose.png.")
