"""The plugin, used the way Mitsuba users use ``path``."""

import shutil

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
    in_our_backend,
    kernels_of,
    path_traced,
    render,
    rgb,
    room,
    run_python,
    train,
)  # fmt: skip

from neural_radiosity import (
    NeuralRadiosityError,
    NeuralRadiosityIntegrator,
    RadianceCache,
)
from neural_radiosity.film import frame
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import Trainer

PLUGIN = {"type": "neural_radiosity"}
SMALL = {"resx": 16, "resy": 16, "spp": 8}


@pytest.mark.trains
def test_bare_tag_trains_once_and_serves_every_sensor():
    scene = mi.load_dict(room(integrator=PLUGIN | {"train_steps": 200}, side=camera((2, 1, 2))))
    assert isinstance(scene.integrator(), NeuralRadiosityIntegrator)
    assert_agrees(np.array(mi.render(scene, spp=64)), path_traced(scene))
    cache = scene.integrator().cache
    assert_agrees(np.array(mi.render(scene, sensor=1, spp=64)), path_traced(scene, sensor=1))
    assert scene.integrator().cache is cache


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too", "ignore:Set-up")
def test_cache_property_is_relative_to_the_scene_file(tmp_path):
    folder = tmp_path / "mein Zimmer ü"
    (folder / "meshes").mkdir(parents=True)
    (folder / "meshes" / "library.xml").touch()
    tag = '<path value="meshes"/><integrator type="neural_radiosity">'
    tag += '<string name="cache" value="licht ä.npz"/><integer name="train_time" value="1"/>'
    text = (
        bundled_scene("cornell-box")
        .read_text()
        .replace('<integrator type="$integrator"/>', tag + "</integrator>")
    )
    (folder / "scene.xml").write_text(text, encoding="utf-8")
    first = np.array(mi.render(mi.load_file(str(folder / "scene.xml"), **SMALL)))
    written = (folder / "licht ä.npz").read_bytes()

    moved = shutil.move(folder, tmp_path / "elsewhere")
    assert np.allclose(mi.render(mi.load_file(str(moved / "scene.xml"), **SMALL)), first, atol=1e-4)
    assert (moved / "licht ä.npz").read_bytes() == written


@pytest.mark.parametrize(
    "setup",
    [
        "import neural_radiosity, mitsuba as mi; mi.set_variant('llvm_ad_rgb')",
        "import mitsuba as mi; mi.set_variant('llvm_ad_rgb'); import neural_radiosity",
        "import mitsuba as mi; mi.set_variant('scalar_rgb'); import neural_radiosity, importlib;"
        "mi.set_variant('llvm_ad_mono'); importlib.reload(neural_radiosity);"
        "mi.set_variant('llvm_ad_rgb')",
    ],
)
def test_one_import_registers_the_plugin_in_any_order(setup):
    setup = in_our_backend(setup)
    result = run_python("-c", setup + "; print(mi.load_dict({'type': 'neural_radiosity'}))")
    assert (result.stdout[:25], result.stderr) == ("NeuralRadiosityIntegrator", "")


@pytest.mark.trains
def test_process_exits_without_leak_warnings():
    result = run_python("-W", "ignore", "-c", in_our_backend("""
import mitsuba as mi, neural_radiosity
from neural_radiosity.train import Trainer
mi.set_variant('llvm_ad_rgb')
integrator = {'type': 'neural_radiosity', 'train_steps': 2}
scene = mi.load_dict(mi.cornell_box() | {'integrator': integrator})
image = mi.render(scene, spp=1)
trainer = Trainer(scene)
trainer.step()
"""))  # fmt: skip
    assert result.returncode == 0
    assert "leak" not in (result.stdout + result.stderr).lower()


@pytest.mark.parametrize(
    ("variant", "reason"),
    [("scalar_rgb", "differentiation"), ("llvm_ad_spectral_polarized", "polarization"),
     ("llvm_ad_mono_polarized", "polarization")],
)  # fmt: skip
def test_unserved_variants_are_refused_with_one_that_works(variant, reason):
    mi.set_variant(variant)
    with pytest.raises(RuntimeError, match=f"{reason}.*llvm_ad_rgb"):
        mi.load_dict(PLUGIN)


def test_mono_variant_after_rgb(room_scene, room_cache, room_cache_file):
    render(room_scene, room_cache)
    mi.set_variant(VARIANT.replace("rgb", "mono"))
    scene = mi.load_dict(room())
    assert_agrees(render(scene, train(scene)), path_traced(scene))
    with pytest.raises(NeuralRadiosityError, match="holds rgb radiance"):
        NeuralRadiosityIntegrator(room_cache_file).render(scene)


@pytest.mark.parametrize(
    ("name", "value"),
    [("mode", "fast"), ("train_time", 0), ("train_time", float("nan")), ("train_steps", -3),
     ("train_steps", 2.5), ("rr_depth", 0), ("max_depth", -2), ("cache", 3),
     ("follow", 1), ("follow_steps", 0), ("follow_time", -1.0)],
)  # fmt: skip
def test_bad_properties_are_refused_by_name(name, value):
    with pytest.raises(RuntimeError, match=f"'{name}' must be"):
        mi.load_dict(PLUGIN | {name: value})


def test_a_numpy_integer_picks_a_sensor(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache)
    assert integrator.render(room_scene, np.int64(0), spp=1).shape == (24, 24, 3)


def sensors():
    lens = {"type": "thinlens", "aperture_radius": 0.3, "focus_distance": 1.5}
    flat = {"type": "orthographic", "to_world": camera()["to_world"], "film": film()}
    crop = {"crop_offset_x": 7, "crop_offset_y": 3, "crop_width": 12, "crop_height": 16}
    gaussian = {"rfilter": {"type": "gaussian"}}
    yield from (camera(**lens), flat, camera(near_clip=3.3), camera(far_clip=3.5))
    yield {"type": "batch", "a": camera(), "b": camera((2, 1, 2)), "film": film(width=48)}
    yield camera(film=film(**crop, **gaussian))
    yield camera(film=film(**crop, **gaussian, sample_border=True))
    yield camera((0, 3, 8), film=film(pixel_format="rgba"))
    yield camera(film=film(pixel_format="luminance"))
    for kind in ("tent", "mitchell", "catmullrom", "lanczos"):
        yield camera(film=film(rfilter={"type": kind}))
    for kind in ("stratified", "multijitter", "orthogonal", "ldsampler"):
        yield camera(sampler={"type": kind})


def test_sensors_films_filters_and_samplers(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache)
    for description in sensors():
        sensor = mi.load_dict(description)
        expected = path_traced(room_scene, 256, sensor=sensor)
        image = np.array(mi.render(room_scene, sensor=sensor, integrator=integrator, spp=256))
        assert image.shape == expected.shape
        assert np.abs(image - expected).mean() < 0.03 * expected.mean(), description


@pytest.mark.trains
def test_hide_emitters_and_alpha_equal_those_of_path():
    view = camera((0, 1, 9), (0, 1.5, 0), film=film(pixel_format="rgba"))
    scene = mi.load_dict(room(sensor=view, sky={"type": "constant", "radiance": rgb(0.5)}))
    cache = train(scene)
    for hide in (False, True):
        image = render(scene, cache, 256, hide_emitters=hide)
        assert_agrees(image, path_traced(scene, 1024, hide))
        assert image[0, 0, 3] == pytest.approx(0 if hide else 1)


def test_seeds(room_scene, room_cache):
    first, again, other = (render(room_scene, room_cache, 2, seed=seed) for seed in (1, 1, 2))
    assert np.allclose(first, again, atol=1e-6)
    assert not np.allclose(first, other, atol=1e-3)
    reseeded = mi.load_dict(room()["sensor"] | {"sampler": {"type": "independent", "seed": 5}})
    assert not np.allclose(
        first, render(room_scene, room_cache, 2, seed=1, sensor=reseeded), atol=1e-3
    )


@pytest.mark.parametrize("samples_per_pass", [24 * 2048 * 5, 24 * 800])
def test_passes_give_the_picture_of_one_pass(room_scene, room_cache, monkeypatch, samples_per_pass):
    sensor = mi.load_dict(camera(film=film(rfilter={"type": "gaussian"})))
    whole = render(room_scene, room_cache, 2048, sensor=sensor)
    monkeypatch.setattr(frame, "SAMPLES_PER_PASS", samples_per_pass)
    assert np.allclose(render(room_scene, room_cache, 2048, sensor=sensor), whole, atol=0.01)


def test_replayed_frames_equal_freshly_traced_ones(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache)
    for seed, spp in enumerate((4, 4, 4, 6)):
        replayed = np.array(mi.render(room_scene, integrator=integrator, spp=spp, seed=seed))
    with dr.scoped_set_flag(dr.JitFlag.KernelFreezing, False):
        assert np.allclose(render(room_scene, room_cache, spp, seed=seed), replayed, atol=1e-5)


@pytest.mark.parametrize("spp", [16, 64])
def test_a_moved_camera_compiles_nothing(room_scene, room_cache, spp):
    integrator, parameters = NeuralRadiosityIntegrator(room_cache), mi.traverse(room_scene)

    def kernels(seed):
        return kernels_of(lambda: mi.render(room_scene, integrator=integrator, spp=spp, seed=seed))

    first = kernels(0)
    assert first
    for seed, origin in enumerate([(1, 2, 2), (0, 0.4, 3)], 1):
        parameters.update({"sensor.to_world": camera(origin)["to_world"]})
        assert kernels(seed) <= first


@pytest.mark.parametrize("wrapper", [{"type": "aov", "aovs": "d:depth"}, {"type": "moment"}])
def test_nesting(wrapper, room_cache_file):
    inner = PLUGIN | {"cache": str(room_cache_file)}
    scene = mi.load_dict(room(integrator=wrapper | {"inner": inner}))
    theirs = mi.load_dict(wrapper | {"inner": {"type": "path"}})
    ours, expected = (np.array(mi.render(scene, integrator=i, spp=256)) for i in (None, theirs))
    assert ours.shape == expected.shape
    assert_agrees(ours[..., :6], expected[..., :6])


def test_a_given_cache_is_refused_once_the_scene_changes(room_scene, room_cache):
    integrator, parameters = NeuralRadiosityIntegrator(room_cache), mi.traverse(room_scene)
    mi.render(room_scene, integrator=integrator, spp=1)
    parameters.update({"lamp.emitter.radiance.value": (8, 8, 8.1)})
    with pytest.raises(RuntimeError, match=r"room\.npz.*lights differ.*--start-from"):
        integrator.render(room_scene)


@pytest.mark.slow
def test_two_scenes_and_two_integrators_take_turns(room_scene, room_cache):
    other = mi.load_dict(room(power=3, wall=None))
    pairs = [(room_scene, room_cache), (other, train(other))]
    integrators = [NeuralRadiosityIntegrator(cache) for _, cache in pairs]
    for _ in range(2):
        for (scene, _), integrator in zip(pairs, integrators, strict=True):
            image = np.array(mi.render(scene, integrator=integrator, spp=64))
            assert_agrees(image, path_traced(scene))


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
def test_from_python_the_cache_is_relative_to_the_working_folder_of_that_time(
    room_scene, tmp_path, monkeypatch
):
    for name in ("then", "later"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "then")
    called = NeuralRadiosityIntegrator("called.npz", train_steps=1)
    loaded = mi.load_dict(PLUGIN | {"cache": "loaded.npz", "train_steps": 1})
    monkeypatch.chdir(tmp_path / "later")
    for integrator in (called, loaded):
        integrator.render(room_scene, spp=1)
    files = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.npz"))
    assert files == ["then/called.npz", "then/loaded.npz"]


@pytest.mark.trains
@pytest.mark.slow
def test_meters_work_rendered_or_standing_by():
    point = film(1)
    meter = {"type": "irradiancemeter", "film": point}
    scene = mi.load_dict(room(
        probe={"type": "sphere", "center": (1, 1, 0), "radius": 0.05, "meter": meter},
        ray={"type": "radiancemeter", "origin": (1, 2, 1), "direction": (0, -1, 0), "film": point},
        far={"type": "distant", "direction": (0, -1, -1), "target": (1, 0, 0), "film": point},
    ))  # fmt: skip
    cache = train(scene)
    for index, sensor in enumerate(scene.sensors()):
        spp = 2**16 // int(np.prod(sensor.film().size()))
        expected = path_traced(scene, spp, sensor=index).mean()
        assert render(scene, cache, spp, sensor=index).mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.trains
@pytest.mark.parametrize("mode", ["auto", "lhs", "rhs", "unbiased"])
def test_colour_and_alpha_of_a_sheet(sheet, mode):
    image = render(*sheet, 256, mode, hide_emitters=True)
    assert image.mean(axis=(0, 1)) == pytest.approx([0.3 * 0.8] * 3 + [0.3], rel=0.02)


@pytest.fixture(scope="module")
def sheet():
    mi.set_variant(VARIANT)
    material = {"type": "mask", "opacity": 0.3, "bsdf": {"type": "diffuse", "reflectance": 0.8}}
    scene = mi.load_dict({
        "type": "scene",
        "sensor": camera((0, 0, 2), (0, 0, 0), film=film(pixel_format="rgba")),
        "sheet": {"type": "rectangle", "bsdf": material},
        "sky": {"type": "constant"},
    })  # fmt: skip
    return scene, train(scene)


def test_a_frozen_render_is_refused_with_the_reason(room_scene):
    integrator = NeuralRadiosityIntegrator(train_steps=1)
    with pytest.raises(RuntimeError) as raised:
        dr.freeze(lambda scene: integrator.render(scene, spp=1))(room_scene)
    assert "cannot run inside dr.freeze" in str(raised.value.__cause__)


@pytest.mark.trains
@pytest.mark.filterwarnings("error", "ignore:The cache .* is too")
def test_an_unfinished_cache_file_is_trained_to_its_end(room_scene, tmp_path):
    trainer = Trainer(room_scene, steps=12, **QUICK)
    trainer.step()
    trainer.save(tmp_path / "room.npz")
    NeuralRadiosityIntegrator(tmp_path / "room.npz").render(room_scene, spp=1)
    record = RadianceCache.load(tmp_path / "room.npz").training
    assert (record["steps"], record["interrupted"]) == (12, False)
