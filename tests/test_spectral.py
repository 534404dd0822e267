"""The spectral variant, against Mitsuba's own spectral integrators."""

import runpy
import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    QUICK,
    VARIANT,
    assert_agrees,
    camera,
    film,
    furnace,
    glossy_room,
    lit_through_glass,
    path_traced,
    regions,
    render,
    rgb,
    room,
    traced_by,
    train,
)
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator, RadianceCache
from neural_radiosity.cli import main
from neural_radiosity.nn.channels import BINS, Channels, SpectralChannels
from neural_radiosity.scenes.graph import read_graph
from neural_radiosity.scenes.media import scatters
from neural_radiosity.train import Trainer
from neural_radiosity.transport.response import reflectance_colour, response_of
from neural_radiosity.viewer.controls import Controls

SPECTRAL = VARIANT.rpartition("_")[0] + "_spectral"
TESTS = Path(__file__).parent
NANOMETRES = np.arange(360.0, 831)


@pytest.fixture(autouse=True)
def spectral(variant):
    mi.set_variant(SPECTRAL)


def peaks(*centres, width, height=1.0, floor=0.0):
    values = floor + height * sum(np.exp(-(((NANOMETRES - c) / width) ** 2)) for c in centres)
    return {"type": "spectrum", "value": list(zip(NANOMETRES, values, strict=True))}


def band(low, high):
    return {"type": "spectrum", "value": [(low, 1.0), (high, 1.0)]}


def banded_film(*bands):
    named = {f"band{index}": each for index, each in enumerate(bands)}
    return film() | {"type": "specfilm", "component_format": "float32"} | named


def assert_colours_agree(image, truth, tolerance):
    """Relative to each region's brightest channel, since sRGB's others may be near zero."""
    ours, theirs = regions(image), regions(truth)
    assert (np.abs(ours - theirs) / theirs.max(axis=-1, keepdims=True)).max() < tolerance


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 4, 7, 64]), st.booleans())
def test_the_rules_of_a_camera_integrate_as_mitsuba_does(seed, size, exact):
    rng = np.random.default_rng(seed)
    lamps = rng.random(BINS // 16).repeat(16) ** 4
    stored = SpectralChannels.of(360, 830, lamps, np.ones(BINS))
    paint = mi.srgb_model_fetch(rng.uniform(0.1, 0.9, 3).tolist())

    def light(wavelengths):
        return stored.illuminant(wavelengths) * mi.srgb_model_eval(paint, wavelengths)

    lane = dr.arange(mi.UInt32, size * 2**13)
    colours = response_of(None, stored, exact).colours(mi.UInt32(seed), lane, size)
    ours = np.array(colours.triples(light(colours.wavelengths))[0]).mean(axis=1)
    even = mi.Spectrum(dr.linspace(mi.Float, 360, 830, 2**16))
    theirs = 470 * np.array(mi.spectrum_to_srgb(light(even), even)).mean(axis=1)
    assert ours == pytest.approx(
        theirs, abs=(0.06 if exact and size < 4 else 0.03) * float(theirs.max())
    )


def test_a_reflectance_has_the_colour_that_it_was_made_from():
    paint = mi.srgb_model_fetch([0.7, 0.3, 0.1])
    found = reflectance_colour(lambda wavelengths: mi.srgb_model_eval(paint, wavelengths))
    assert np.ravel(found) == pytest.approx([0.7, 0.3, 0.1], abs=0.01)
    assert response_of(None, Channels()).channels == 3


@pytest.mark.trains
@pytest.mark.slow
def test_all_modes_with_measured_metal_under_narrow_lines_and_in_the_file(tmp_path):
    description = glossy_room()
    description["ball"]["bsdf"] = {"type": "roughconductor", "material": "Au", "alpha": 0.2}
    description["lamp"]["emitter"]["radiance"] = peaks(436, 546, 611, width=2, height=300)
    scene = mi.load_dict(description)
    train(scene).save(tmp_path / "lines.npz")
    cache, truth = RadianceCache.load(tmp_path / "lines.npz"), path_traced(scene, 8192)
    for mode, tolerance in (("auto", 0.05), ("lhs", 0.1), ("rhs", 0.1), ("unbiased", 0.05)):
        assert_colours_agree(render(scene, cache, 512, mode), truth, tolerance)
    shallow = render(scene, cache, 512, max_depth=5)
    assert_colours_agree(shallow, traced_by("path", scene, 16384, max_depth=5), 0.05)


@pytest.mark.trains
@pytest.mark.slow
def test_a_narrow_band_paint_after_many_bounces():
    description = furnace(0)
    description["wall"]["bsdf"]["reflectance"] = peaks(570, width=15, height=0.85, floor=0.05)
    scene = mi.load_dict(description)
    assert_colours_agree(render(scene, train(scene), 64), path_traced(scene, 2048), 0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_a_frame_has_no_coloured_grain():
    description = room()
    description["sensor"] = camera((-1, 1.5, 0), (-1, 1.5, -1), fov=10, film=film(256))
    scene = mi.load_dict(description)
    image = render(scene, train(scene, 100), 16)
    chroma = image / image.sum(axis=-1, keepdims=True)
    assert np.diff(chroma, axis=0).std() / 2**0.5 < 0.003


@pytest.mark.trains
@pytest.mark.filterwarnings("error:Dr.Jit cannot record", "ignore:The cache")
@pytest.mark.slow
def test_a_light_meter_may_have_a_response_curve():
    sensor = {
        "type": "irradiancemeter",
        "film": banded_film(band(450, 550)) | {"width": 1, "height": 1},
    }
    scene = mi.load_dict(
        room(
            sensor=None,
            meter={"type": "sphere", "center": (1, 1, 1), "radius": 0.1, "sensor": sensor},
        )
    )
    image = render(scene, train(scene, 10), 8192, "unbiased")
    assert image == pytest.approx(path_traced(scene, 2**16), rel=0.06)


@pytest.mark.trains
@pytest.mark.filterwarnings("error:Dr.Jit cannot record")
@pytest.mark.slow
def test_films_and_sensors_see_beyond_the_visible_range():
    description = room()
    description["lamp"]["emitter"]["radiance"] = {
        "type": "spectrum",
        "value": [(300, 2), (1200, 9)],
    }
    description["wall"]["bsdf"]["reflectance"] = {
        "type": "spectrum",
        "value": [(300, 0.1), (1200, 0.9)],
    }
    bands = band(320, 350), band(500, 504), band(600, 700), band(950, 1100)
    description["sensor"]["film"] = banded_film(*bands)
    scene = mi.load_dict(description)
    cache = train(scene)
    image = render(scene, cache, 256)
    assert image.shape[-1] == 4
    for ours, theirs in zip(
        *(np.moveaxis(x, -1, 0)[..., None] for x in (image, path_traced(scene, 8192))), strict=True
    ):
        assert_agrees(ours, theirs)
    own_curve = mi.load_dict(camera(srf=peaks(550, width=30)))
    assert_colours_agree(
        render(scene, cache, sensor=own_curve), path_traced(scene, sensor=own_curve), 0.05
    )
    with pytest.raises(NeuralRadiosityError, match=r"sees from 1150 to 1200 nm.*'sensors'"):
        NeuralRadiosityIntegrator(cache).render(
            scene, mi.load_dict(camera(film=banded_film(band(1150, 1200))))
        )


def test_a_specfilm_has_the_bands_of_path(never_pays):
    scene = mi.load_dict(room(sensor=camera(film=banded_film(band(430, 480), band(600, 660)))))
    assert_agrees(render(scene, None, 256), path_traced(scene, 1024))


def test_each_sensor_of_a_batch_has_its_own_response_curve(never_pays):
    batch = {"type": "batch", "film": film(width=48)}
    batch |= {"blue": camera(srf=band(430, 480)), "red": camera(srf=band(600, 660))}
    scene = mi.load_dict(room(sensor=batch))
    assert_colours_agree(render(scene, None, 1024), path_traced(scene, 4096), 0.05)


@pytest.mark.trains
@pytest.mark.slow
def test_caustics_of_tinted_glass_agree_with_ptracer():
    description = lit_through_glass()
    description["ball"] = {k: v for k, v in description["ball"].items() if k != "interior"}
    description["ball"]["bsdf"]["specular_transmittance"] = rgb(0.9, 0.7, 0.4)
    description["sensor"] = camera((-0.9, 0.5, -0.7), (-0.2, 0, -0.17), fov=12)
    description["ball"]["center"] = (0, 0.6, 0)  # out of sight, as ptracer cannot see through it
    scene = mi.load_dict(description)
    image, truth = render(scene, train(scene)), traced_by("ptracer", scene, 16384)
    assert truth.max() > 5 * np.median(truth)
    assert image.mean(axis=(0, 1)) == pytest.approx(
        truth.mean(axis=(0, 1)), abs=0.06 * float(truth.mean())
    )


@pytest.mark.trains
@pytest.mark.slow
def test_coloured_fog_agrees_with_volpath():
    description = room()
    medium = {"type": "homogeneous", "albedo": rgb(0.9, 0.6, 0.3), "sigma_t": rgb(0.3, 0.6, 0.9)}
    description["ball"] |= {"bsdf": {"type": "null"}, "interior": medium | {"scale": 5}}
    scene = mi.load_dict(description)
    assert_agrees(render(scene, train(scene, 150), 256), traced_by("volpathmis", scene, 2048))
    assert not scatters(
        read_graph(
            mi.load_dict(
                room(ball=description["ball"] | {"interior": medium | {"albedo": rgb(0, 0, 0)}})
            )
        )
    )


@pytest.mark.trains
@pytest.mark.slow
def test_a_lamp_that_becomes_narrow_lines_is_followed(uncorrected):
    description = room()
    description["lamp"]["emitter"]["radiance"] = peaks(550, width=200, height=8)
    scene = mi.load_dict(description)
    trainer = Trainer(scene, steps=300, **QUICK)
    trainer.run(progress=False)
    lines = [value for _, value in peaks(450, 620, width=3, height=200)["value"]]
    mi.traverse(scene).update({"lamp.emitter.radiance.values": mi.Float(lines)})
    with pytest.raises(NeuralRadiosityError, match="lights differ"):
        trainer.cache.check(scene)
    assert trainer.follow(scene)
    assert_colours_agree(render(scene, trainer.cache), path_traced(scene, 8192), 0.1)


@pytest.mark.trains
def test_gradients_and_irradiance_agree_with_mitsuba():
    description = room()
    description["wall"]["bsdf"]["reflectance"] = {
        "type": "spectrum",
        "value": [(360, 0.2), (595, 0.5), (830, 0.8)],
    }
    scene = mi.load_dict(description)
    cache, parameters = train(scene), mi.traverse(scene)
    found = cache.bind(scene).irradiance([(1, 0, 1)], (0, 1, 0), 4096)
    floor = mi.load_dict(camera((1, 0.1, 1.01), (1, 0, 1), fov=1))
    assert 0.7 / np.pi * np.ravel(found) == pytest.approx(
        path_traced(scene, sensor=floor).mean(axis=(0, 1)), rel=0.03
    )

    dr.enable_grad(values := parameters["wall.bsdf.reflectance.values"])
    gradients = []
    for integrator in (
        NeuralRadiosityIntegrator(cache),
        mi.load_dict({"type": "prb", "max_depth": -1}),
    ):
        dr.clear_grad(values)
        dr.backward(
            dr.mean(mi.render(scene, parameters, integrator=integrator, spp=256), axis=None)
        )
        gradients.append(np.array(dr.grad(values)))
    assert gradients[0] == pytest.approx(gradients[1], rel=0.1)


def test_the_viewer_s_controls_set_colours_and_strengths():
    scene = mi.load_dict(
        room(wall=None, floor=None, sky={"type": "constant", "radiance": rgb(1, 2, 3)})
    )
    before = path_traced(scene, 16)
    controls = Controls(read_graph(scene))
    for lamp in controls.lamps:
        lamp.set(2)
    assert np.allclose(path_traced(scene, 16), 2 * before, rtol=1e-3, atol=1e-4)
    (ball,) = (each for each in controls.materials if each.name == "ball")
    assert ball.initial() == pytest.approx((218, 149, 124), abs=2)
    ball.set((30, 200, 90))
    assert Controls(read_graph(scene)).materials[0].initial() == pytest.approx(
        (30, 200, 90), abs=12
    )


def test_a_cache_of_one_kind_is_refused_in_the_other():
    with pytest.raises(NeuralRadiosityError, match=r"holds rgb radiance.*llvm_ad_rgb"):
        RadianceCache.load(TESTS / "data" / "format-5.npz")
    mi.set_variant(VARIANT)
    with pytest.raises(NeuralRadiosityError, match=r"holds spectral radiance.*llvm_ad_spectral"):
        RadianceCache.load(TESTS / "data" / "format-5-spectral.npz")


@pytest.mark.trains
def test_the_spectral_fixture_opens_renders_and_resumes():
    scene, file = mi.load_dict(lit_through_glass()), TESTS / "data" / "format-5-spectral.npz"
    image = render(scene, RadianceCache.load(file), 4096, "lhs")
    assert_agrees(image, np.load(file.with_name("format-5-spectral-lhs.npy")), 0.01)
    trainer = Trainer.resume(scene, file, steps=1000)
    trainer.step()
    assert trainer.steps == 201


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
@pytest.mark.slow
def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = ["cornell-box", "-m", SPECTRAL, "-D", "resx=16", "-D", "resy=16"]
    assert main(["train", *scene, "-o", "box.npz", "--steps", "40"]) == 0
    for command, flags in (
        ("render", ["-o", "box.png"]),
        ("illuminance", ["--height", "0.5", "--samples", "16"]),
        ("bake", ["-o", "box.glb"]),
        ("flythrough", ["-o", "box.gif", "--frames", "2"]),
    ):
        assert main([command, *scene, "--cache", "box.npz", *flags]) == 0
    assert main(["info", "box.npz", "--scene", *scene]) == 0
    assert {path.suffix for path in tmp_path.iterdir()} == {".npz", ".png", ".csv", ".glb", ".gif"}


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
@pytest.mark.slow
def test_the_example_s_paints_match_under_one_lamp_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["metamers.py", "60"])
    differences = []
    for image in runpy.run_path(str(TESTS.parent / "examples" / "metamers.py"))["images"]:
        small, large = (
            image[at].mean(axis=(0, 1)) for at in (np.s_[190:230, 135:175], np.s_[120:160, 85:115])
        )
        differences.append(np.abs(small / small.sum() - large / large.sum()).max())
    assert differences[0] < 0.02 < 0.08 < differences[1]
