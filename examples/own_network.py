"""A network of plain drjit.nn parts, beside ours. Usage: python own_network.py [STEPS]"""

import sys

import drjit as dr
import matplotlib.pyplot as plt
import mitsuba as mi
from drjit import nn
from drjit.opt import Adam
from tqdm import trange

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import RenderingEquation, image_errors, losses

mi.set_variant("llvm_ad_rgb")
scene = mi.load_file(str(bundled_scene("cornell-box")), resx=64, resy=64)
steps = int(sys.argv[1]) if sys.argv[1:] else 400
path = mi.load_dict({"type": "path"})
reference = [mi.render(scene, integrator=path, spp=256, seed=seed).numpy() for seed in (1, 2)]

layers = nn.Sequential(
    nn.SinEncode(4),
    nn.Linear(-1, 32),
    nn.LeakyReLU(),
    nn.Linear(-1, 32),
    nn.LeakyReLU(),
    nn.Linear(-1, 3),
).alloc(mi.TensorXf, 6, rng=dr.rng(seed=0))
layers = nn.pack(layers, layout="training")


def network(si):
    """The radiance that ``si`` scatters, in units of the scene's typical radiance."""
    outputs = mi.Spectrum(layers(nn.CoopVec(si.p / 8, si.sh_frame.n / 8)))
    return dr.square(outputs + 1) * si.bsdf().eval_diffuse_reflectance(si)


def solve(label, equation, model, optimizer, before_step=lambda: None):
    errors = {}
    for step in trange(steps, desc=label):
        before_step()
        points = equation.sample_points(2048, seed=step)
        lhs = equation.lhs(model, points)
        rhs = equation.rhs(model, points)
        dr.backward(dr.mean(dr.squared_norm(lhs - dr.detach(rhs)) / losses.normaliser(lhs)))
        optimizer.set_learning_rate(0.01 * (1 - step / steps))
        optimizer.step()
        if (step + 1) % (steps // 4) == 0:
            # In the mode "lhs", nothing corrects the network.
            integrator = NeuralRadiosityIntegrator(equation.cache(model), mode="lhs")
            image = mi.render(scene, integrator=integrator, spp=64).numpy()
            errors[step + 1] = image_errors(image, reference)["relmse"]
    plt.semilogy(list(errors), list(errors.values()), "o-", label=label)
    return errors


equation = RenderingEquation(scene)
theirs = Adam(lr=0.01)
theirs.update(layers)
own_errors = solve("sines and an MLP", equation, network, theirs, lambda: layers.update(theirs))
ours = Adam(lr=0.01, params=equation.weights)
our_errors = solve("hash grid and an MLP", equation, ours, ours)

plt.gca().set(xlabel="steps", ylabel="RelMSE")
plt.legend()
plt.savefig("own-network.png")
