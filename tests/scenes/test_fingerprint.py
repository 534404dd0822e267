"""A cache is accepted for its own scene, and for no scene with other light."""

import json
import tracemalloc
from pathlib import Path

import catalogue
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    VARIANT,
    area,
    assert_agrees,
    camera,
    diffuse,
    film,
    kernels_of,
    path_traced,
    place,
    room,
    train,
)
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator, RadianceCache
from neural_radiosity.cache.file import read_archive
from neural_radiosity.scenes import bundled_scene, snapshot
from neural_radiosity.scenes.fingerprint import digests
from neural_radiosity.scenes.fingerprint.tables import differences
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.scenes.state import SceneState

DATA = Path(__file__).parents[1] / "data"


def fingerprint(description, **options):
    return SceneSnapshot(mi.load_dict(description, **options)).fingerprint


def changed(name, **changes):
    description = room()
    description[name] |= changes
    return description


def test_every_change_that_path_shows_is_noticed(tmp_path):
    # The scalar variant compiles nothing, and repeats its picture exactly for the same scene.
    mi.set_variant("scalar_rgb")
    shown = [
        [not np.allclose(path_traced(mi.load_dict(other), 32), picture) for _, other in others]
        for _, scene, others in catalogue.exhibits(tmp_path)
        for picture in [path_traced(mi.load_dict(scene), 32)]
    ]
    mi.set_variant(VARIANT)
    missed = []
    for (kind, scene, others), visible in zip(catalogue.exhibits(tmp_path), shown, strict=True):
        known = fingerprint(scene)
        assert differences(known, fingerprint(scene, optimize=False)) == [], kind
        for (name, other), alters_light in zip(others, visible, strict=True):
            if alters_light and not differences(known, fingerprint(other)):
                missed.append(f"{kind}.{name}")
    assert sum(map(sum, shown)) > 130
    assert missed == []


def clutter(seed, turn=0.0, shift=0.0):
    """Many boxes of one material on a vast plane of it, so that Mitsuba merges them all."""
    rng = np.random.default_rng(seed)
    poses = [place(at, 0.05) for at in rng.uniform(-2, 2, (60, 3))]
    poses[0] = place((shift, 0, 0)) @ poses[0].rotate(np.eye(3)[seed % 3], turn).scale(
        (1, 0.1, 0.5)
    )
    parts = {f"box{i}": {"type": "cube", "to_world": pose} for i, pose in enumerate(poses)}
    parts["ground"] = {"type": "rectangle", "to_world": place(scale=1e4)}
    return {"type": "scene"} | {name: part | {"bsdf": diffuse(0.5)} for name, part in parts.items()}


@given(st.integers(0, 999), st.floats(1, 179), st.floats(1e-3, 1))
def test_a_small_part_of_a_merged_mesh_cannot_move_unnoticed(seed, turn, shift):
    known = fingerprint(clutter(seed))
    assert differences(known, fingerprint(clutter(seed, turn=turn))) == ["geometry"]
    assert differences(known, fingerprint(clutter(seed, shift=shift))) == ["geometry"]
    assert (
        differences(known, fingerprint(dict(reversed(clutter(seed).items())), optimize=False)) == []
    )


@given(st.integers(0, 999))
def test_rounding_is_no_change(seed):
    scene = mi.load_dict(clutter(seed))
    known, parameters = SceneSnapshot(scene).fingerprint, mi.traverse(scene)
    (key,) = (key for key, _ in parameters if key.endswith("vertex_positions"))
    positions = np.array(parameters[key])
    ways = np.random.default_rng(seed).choice(np.float32([-1e9, 1e9]), len(positions))
    parameters.update({key: np.nextafter(positions, ways)})
    assert differences(known, SceneSnapshot(scene).fingerprint) == []


def test_instances_are_known_by_their_group():
    def scene(first, second, unused=0.5):
        parts = {"type": "scene"}
        for name, albedo in (("dark", 0.1), ("pale", 0.9), ("unused", unused)):
            parts[name] = {"type": "shapegroup", "box": {"type": "cube", "bsdf": diffuse(albedo)}}
        for x, name in enumerate((first, second)):
            group = {"type": "ref", "id": name}
            parts[f"copy{x}"] = {"type": "instance", "to_world": place((3 * x, 0, 0)), "a": group}
        return fingerprint(parts)

    assert differences(scene("dark", "pale"), scene("pale", "dark")) == ["geometry or materials"]
    assert differences(scene("dark", "pale"), scene("dark", "pale", unused=0.4)) == []


def test_changes_to_a_scene_are_named(room_cache):
    speck = {"type": "cube", "to_world": place((0, -5, 0), 0.01), "bsdf": diffuse(0.7)}
    for description, cause in [
        (changed("ball", radius=0.501), "geometry"),
        (changed("wall", to_world=place((0, 1, -1.21), 2)), "geometry"),
        (changed("lamp", flip_normals=True), "geometry"),
        (room(speck=speck), "geometry"),
        (changed("ball", bsdf=diffuse(0.7, 0.3, 0.21)), "materials"),
        (changed("ball", bsdf={"type": "twosided", "a": diffuse(0.7, 0.3, 0.2)}), "materials"),
        (changed("lamp", emitter=area(8.01)), "lights"),
        (room(sky={"type": "constant", "radiance": 1e-4}), "lights"),
        (room(floor=room()["floor"] | {"bsdf": room()["wall"]["bsdf"]},
              wall=room()["wall"] | {"bsdf": room()["floor"]["bsdf"]}), "geometry or materials"),
    ]:  # fmt: skip
        with pytest.raises(NeuralRadiosityError, match=f"room.npz.*the {cause}"):
            room_cache.check(mi.load_dict(description))


def test_camera_film_integrator_order_and_sampling_are_not_changes(room_cache):
    other_view = room(sensor=camera((1, 1, 1), film=film(8)), integrator={"type": "direct"})
    weighted = changed("lamp", emitter=area(8) | {"sampling_weight": 3.0})
    for description in (other_view, room(sensor=None), dict(reversed(room().items())), weighted):
        assert differences(room_cache.fingerprint, fingerprint(description)) == []


@pytest.mark.trains
@pytest.mark.slow
def test_sampling_weights_leave_the_picture_as_it_was():
    description = room(bulb={"type": "point", "position": (1, 2, 1), "intensity": 0.01})
    description["lamp"] |= {"to_world": description["lamp"]["to_world"].scale(0.1)}
    description["lamp"]["emitter"] = area(800) | {"sampling_weight": 5.0}
    scene = mi.load_dict(description)
    integrator, truth = NeuralRadiosityIntegrator(train(scene)), path_traced(scene)
    for weight in (5.0, 1.0, 0.3):
        mi.traverse(scene).update({"lamp.emitter.sampling_weight": weight})
        assert_agrees(np.array(mi.render(scene, integrator=integrator, spp=256)), truth)


@pytest.mark.parametrize("version", [1, 5])
def test_without_a_fingerprint_the_residual_decides(version, tmp_path):
    """A cache of formats 1 to 3 that was saved again has version 5, and its old fingerprint."""
    file = DATA / "format-1.npz"
    if version == 5:
        header = read_archive(file).header | {"format_version": 5}
        del header["features"]
        header["handling"] = {"weighted_lights": True, "clear_shadows": False}
        with np.load(file) as stored:
            file = tmp_path / "again.npz"
            np.savez(file, **dict(stored) | {"header": np.array(json.dumps(header))})
    cache = RadianceCache.load(file)
    scene = mi.load_file(str(bundled_scene("cornell-box")))
    parameters = mi.traverse(scene)
    radiance = mi.Color3f(parameters["lamp.emitter.radiance.value"])
    for factor in (0.8, 1.2):
        parameters.update({"lamp.emitter.radiance.value": factor * radiance})
        with pytest.raises(NeuralRadiosityError, match="another scene"):
            cache.check(scene)
    parameters.update({"lamp.emitter.radiance.value": radiance})
    cache.check(scene)
    # From then on, it is as particular as a new cache.
    parameters.update({"lamp.emitter.radiance.value": 1.01 * radiance})
    with pytest.raises(NeuralRadiosityError, match="the lights differ"):
        cache.check(scene)


def test_a_large_texture_is_read_whole_but_never_copied():
    texels = np.random.default_rng(0).integers(0, 255, (2048, 2048, 3), np.uint8)
    tensor = mi.TensorXf(np.float32(texels))
    tracemalloc.start()
    digest = digests.array_digest(tensor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < texels.nbytes
    texels[-1, -1] ^= 128
    assert np.abs(digests.array_digest(texels) - digest).max() > 1e-5


@pytest.mark.trains
def test_a_first_render_reads_the_scene_once(room_scene, monkeypatch):
    reads = []
    read_graph = snapshot.read_graph
    monkeypatch.setattr(snapshot, "read_graph", lambda scene: reads.append(1) or read_graph(scene))
    integrator = NeuralRadiosityIntegrator(train_steps=100)
    integrator.render(room_scene, spp=1)
    assert len(reads) == 1
    monkeypatch.setattr(snapshot.tables, "take_fingerprint", None)
    integrator.render(room_scene, spp=1)  # and nothing looks changed to the next


def test_repeated_fingerprints_use_the_same_kernels(room_scene):
    def fingerprint():
        assert SceneSnapshot(room_scene).fingerprint

    fingerprint()
    first, *later = (kernels_of(fingerprint) for _ in range(6))
    assert first
    assert all(kernels == first for kernels in later)


@pytest.mark.parametrize("where", ["attribute", "class", "closure"])
def test_hidden_state_of_a_python_plugin_is_watched(where):
    closure = [1.0]

    class Paint(mi.BSDF):
        shared = 1.0

        def __init__(self):
            super().__init__(mi.Properties())
            self.albedo = 0.5

        def sample(self, context, si, sample1, sample2, active):
            return mi.BSDFSample3f(si.wi), mi.Spectrum(self.albedo * self.shared * closure[0])

    paint = Paint()
    scene = mi.load_dict({"type": "scene", "ball": {"type": "sphere", "bsdf": paint}})
    before = SceneSnapshot(scene)
    known = before.fingerprint
    assert SceneState(SceneSnapshot(scene).graph).same_as(before.state)
    paint.albedo, Paint.shared, closure[0] = {
        "attribute": (0.6, 1.0, 1.0), "class": (0.5, 0.9, 1.0), "closure": (0.5, 1.0, 0.9),
    }[where]  # fmt: skip
    after = SceneSnapshot(scene, before.digests)
    assert not after.state.same_as(before.state)
    assert not after.state.same_kernels(before.state)
    assert differences(known, after.fingerprint) == ["materials"]


def test_an_id_that_is_not_utf_8_is_named(tmp_path):
    text = '<scene version="3.0.0"><shape type="sphere" id="caf\xe9"/></scene>'
    (tmp_path / "a.xml").write_text(text, encoding="cp1252")
    with pytest.raises(NeuralRadiosityError, match=r"caf.*Save the scene file as UTF-8"):
        SceneSnapshot(mi.load_file(str(tmp_path / "a.xml")))
