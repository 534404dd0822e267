"""Derivatives by shapes, lamps' places and media, against finite differences of Mitsuba's tracers.

Each parameter is computed from one number, as in a user's loop.
"""

import gc

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import MASK, SIZE, area, camera, diffuse, film, place, rgb, room, traced_by, train

from neural_radiosity import NeuralRadiosityIntegrator

pytestmark = pytest.mark.filterwarnings("error")

RAMP = np.linspace(-1, 2, SIZE, dtype=np.float32)
ACROSS = np.tile(RAMP[None, :, None], (SIZE, 1, 3))
DOWN = ACROSS.transpose(1, 0, 2).copy()
BULB = {"type": "point", "position": (0.9, 2.0, -0.3), "intensity": rgb(8)}
GLASS = {"type": "dielectric"}
GLOBE = {"type": "sphere", "center": BULB["position"], "radius": 0.1, "bsdf": GLASS}


def shifted(*direction):
    return lambda start, x: mi.Transform4f().translate(mi.Vector3f(direction) * x) @ start


def turned(*axis):
    return lambda start, x: start @ mi.Transform4f().rotate(axis, dr.rad2deg(x))


def raised(step):
    return lambda start, x: start + type(start)(step) * x


class Problem:
    """The weighted mean of a picture, as a function of the number that all ``changes`` take."""

    def __init__(self, description, changes, weights):
        self.scene = mi.load_dict(description, optimize=False)
        self.parameters = mi.traverse(self.scene)
        self.starts = {key: dr.copy(self.parameters[key]) for key in changes}
        self.changes = changes
        self.weights = weights

    def set(self, x):
        changes = self.changes.items()
        self.parameters.update({key: change(self.starts[key], x) for key, change in changes})

    def finite_difference(self, step, kind="path", spp=1024, max_depth=-1):
        losses = []
        for x in (step, -step):
            self.set(dr.opaque(mi.Float, x))
            losses.append(np.mean(traced_by(kind, self.scene, spp, max_depth) * self.weights))
        self.set(dr.opaque(mi.Float, 0))
        return (losses[0] - losses[1]) / (2 * step)

    def derivative(self, integrator, spp, forward=False, seeds=1):
        found = []
        for seed in range(seeds):
            gc.collect()
            x = dr.opaque(mi.Float, 0)
            dr.enable_grad(x)
            self.set(x)
            image = mi.render(
                self.scene, self.parameters, integrator=integrator, spp=1, spp_grad=spp, seed=seed
            )
            loss = dr.mean(image * self.weights, axis=None)
            if forward:
                dr.forward(x)
                found.append(dr.grad(loss).array[0])
            else:
                dr.backward(loss)
                found.append(dr.grad(x)[0])
        return np.mean(found)


def test_shapes_and_paint_at_once_have_their_derivative_from_the_cache(room_cache):
    changes = {
        "wall.to_world": turned(0, 1, 0),
        "ball.to_world": shifted(1, 0, 0),
        "wall.bsdf.reflectance.value": raised(-0.1),
    }
    problem = Problem(room(), changes, ACROSS - 0.5)
    integrator = NeuralRadiosityIntegrator(room_cache)
    expected = problem.finite_difference(0.05)
    assert problem.derivative(integrator, 1024) == pytest.approx(expected, rel=0.1)
    assert problem.derivative(integrator, 1024, forward=True) == pytest.approx(expected, rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
@pytest.mark.parametrize("shape", ["rectangle", "sphere"])
def test_an_area_lamp_that_moves_and_brightens_over_a_glossy_floor(shape):
    lamp = {"type": shape, "to_world": place((0.5, 2.8, 1), 0.4, ((1, 0, 0), 90))}
    description = room(lamp=lamp | {"emitter": area(20)})
    description["floor"]["bsdf"] = {"type": "roughplastic", "alpha": 0.2}
    changes = {"lamp.to_world": shifted(1, -1, 0), "lamp.emitter.radiance.value": raised(5)}
    problem = Problem(description, changes, ACROSS)
    expected = problem.finite_difference(0.1)
    integrator = NeuralRadiosityIntegrator(train(problem.scene))
    assert problem.derivative(integrator, 1024) == pytest.approx(expected, rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_a_box_that_slides_over_the_floor_in_indirect_light():
    def slid(start, x):
        return dr.ravel(dr.unravel(mi.Point3f, start) + mi.Vector3f(1, 0, 0.5) * x)

    box = {"type": "cube", "to_world": place((0, 0.4, 0), 0.4, ((0, 1, 0), 30))}
    ceiling = {"type": "rectangle", "to_world": place((0, 3, 0), 3, ((1, 0, 0), 90))}
    description = room(ball=box | {"bsdf": diffuse(0.3)}, ceiling=ceiling | {"bsdf": diffuse(0.9)})
    description["lamp"]["to_world"] = place((1.5, 2.6, 1), 0.5, ((1, 0, 0), -90))
    problem = Problem(description, {"ball.vertex_positions": slid}, ACROSS - 0.5)
    expected = problem.finite_difference(0.06, spp=2048)
    integrator = NeuralRadiosityIntegrator(train(problem.scene))
    assert problem.derivative(integrator, 512, seeds=4) == pytest.approx(expected, rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_a_cut_out_its_opacity_and_the_point_lamp_above_it_at_once():
    sheet = {"type": "rectangle", "to_world": place((0, 1, 0), 0.5, ((1, 0, 0), 90)), "bsdf": MASK}
    changes = {
        "ball.to_world": shifted(1, 0, 0),
        "ball.bsdf.opacity.value": raised(0.5),
        "lamp.position": raised([0, 1, 0]),
    }
    problem = Problem(room(lamp=BULB, ball=sheet), changes, ACROSS - 0.5)
    expected = problem.finite_difference(0.06, "volpath")
    integrator = NeuralRadiosityIntegrator(train(problem.scene))
    assert problem.derivative(integrator, 512) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("lamp", "changes"),
    [
        (BULB, {"lamp.position": raised([-1, 0, 1]), "lamp.intensity.value": raised(2)}),
        pytest.param(
            {"type": "spot", "cutoff_angle": 40},
            {"lamp.to_world": turned(1, 0, 0)},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"type": "directional"}, {"lamp.to_world": turned(1, 0, 0)}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_point_like_lamp_moves_its_light_and_its_shadows(lamp, changes, never_pays):
    if "position" not in lamp:
        lamp = lamp | {"to_world": place((0.3, 2.5, 0.5), turn=((1, 0, 0), 110))}
    problem = Problem(room(lamp=lamp), changes, DOWN)
    integrator = NeuralRadiosityIntegrator(max_depth=3)
    expected = problem.finite_difference(0.05, spp=256, max_depth=3)
    assert problem.derivative(integrator, 256) == pytest.approx(expected, rel=0.1)
    assert problem.derivative(integrator, 256, forward=True) == pytest.approx(expected, rel=0.1)


def filtered_camera():
    """``ptracer`` needs a filter that is wider than a box."""
    return camera(film=film(sample_border=True, rfilter={"type": "gaussian"}))


@pytest.mark.trains
@pytest.mark.slow
@pytest.mark.parametrize("change", [shifted(0, 0, 1), turned(0, 1, 0)])
def test_a_mirror_moves_the_patch_that_it_throws(change):
    """Only the right half counts, since ``ptracer`` shows nothing in the mirror itself."""
    mirror = {"type": "rectangle", "to_world": place((-0.9, 0.7, 0), 0.5, ((0, 1, 0), 90))}
    mirror["bsdf"] = {"type": "conductor"}
    description = room(lamp=BULB, ball=mirror, sensor=filtered_camera())
    weights = (DOWN - 0.5) * (ACROSS > 0) * (ACROSS < 1)
    problem = Problem(description, {"ball.to_world": change}, weights)
    expected = problem.finite_difference(0.03, "ptracer", 8192)
    integrator = NeuralRadiosityIntegrator(train(problem.scene))
    assert problem.derivative(integrator, 256, seeds=12) == pytest.approx(expected, rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_under_a_depth_each_bounce_of_a_caustic_has_the_derivative_of_its_paint():
    description = room(lamp=BULB, globe=GLOBE, sensor=filtered_camera())
    problem = Problem(description, {"wall.bsdf.reflectance.value": raised(1)}, DOWN + 1)
    expected = problem.finite_difference(0.1, "ptracer", 2048, max_depth=8)
    integrator = NeuralRadiosityIntegrator(train(problem.scene, 50), max_depth=8)
    assert problem.derivative(integrator, 64) == pytest.approx(expected, rel=0.05)


@pytest.mark.trains
@pytest.mark.slow
def test_ink_in_a_globe_dims_all_light_by_beer_s_law():
    ink = {"type": "homogeneous", "albedo": 0.0, "sigma_t": 2.0}
    glass = GLASS | {"int_ior": 1.01, "ext_ior": 1.0}  # so that none is reflected
    description = room(lamp=BULB, globe=GLOBE | {"interior": ink, "bsdf": glass})
    changes = {"globe.interior_medium.sigma_t.value.value": raised(1)}
    problem = Problem(description, changes, DOWN + 1)
    integrator = NeuralRadiosityIntegrator(train(problem.scene, 150))
    loss = np.mean(np.array(integrator.render(problem.scene, spp=64)) * problem.weights)
    assert problem.derivative(integrator, 64) == pytest.approx(-GLOBE["radius"] * loss, rel=0.06)


@pytest.mark.trains
@pytest.mark.slow
@pytest.mark.parametrize("depth", [-1, 12])
def test_light_through_a_frosted_globe_counts_once(depth):
    """Both photons and paths from the camera find it. The picture is linear in the bulb."""
    frosted = GLOBE | {"radius": 0.4, "bsdf": {"type": "roughdielectric", "alpha": 0.6}}
    changes = {"lamp.intensity.value": raised(8), "wall.bsdf.reflectance.value": raised(0)}
    problem = Problem(room(lamp=BULB, globe=frosted), changes, DOWN + 1)
    loss = np.mean(traced_by("path", problem.scene, 4096, depth) * problem.weights)
    integrator = NeuralRadiosityIntegrator(train(problem.scene, 100), max_depth=depth)
    assert problem.derivative(integrator, 2048) == pytest.approx(loss, rel=0.1)
