"""The program that speed.py times. Usage: python first_picture.py VARIANT SCENE SPP OUTPUT"""

import sys
from time import perf_counter

import mitsuba as mi
import numpy as np
from common import FRAME_SIZE, camera

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.animation.camera_path import sensor_pose
from neural_radiosity.scenes.loading import load_scene

variant, path, spp, output = sys.argv[1:]
mi.set_variant(variant)
scene = load_scene(path)
sensor = camera(sensor_pose(scene.sensors()[0]), *FRAME_SIZE, "box")
integrator = NeuralRadiosityIntegrator()
began = perf_counter()
image = np.array(mi.render(scene, sensor=sensor, integrator=integrator, spp=int(spp)))
training = integrator.cache.training
frame = perf_counter() - began - training["seconds"]
np.savez(output, image=image, training=training["seconds"], steps=training["steps"], frame=frame)
