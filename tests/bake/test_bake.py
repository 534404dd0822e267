"""Baked files, read back and drawn by Mitsuba as a glTF viewer would. See also in_three.py."""

import io

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
import pygltflib
import pytest
from helpers import (
    MASK,
    area,
    assert_agrees,
    camera,
    diffuse,
    film,
    furnace,
    path_traced,
    place,
    render,
    rgb,
    room,
    train,
)
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityWarning
from neural_radiosity.bake import refinement
from neural_radiosity.bake.baker import bake
from neural_radiosity.bake.correction import relative_errors
from neural_radiosity.bake.gltf import Writer
from neural_radiosity.bake.materials import material_of
from neural_radiosity.bake.sheen import relative_sheen
from neural_radiosity.bake.tessellation import NORMAL, POSITION, UV, tessellate
from neural_radiosity.bake.textures import CLAMP, MIRROR, REPEAT
from neural_radiosity.base.images import from_display
from neural_radiosity.scenes.graph import read_graph, shape_nodes
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train import RenderingEquation
from neural_radiosity.transport.context import SceneContext

TYPES = {5123: np.uint16, 5125: np.uint32, 5126: np.float32}


@pytest.fixture(autouse=True)
def few_vertices(monkeypatch):
    monkeypatch.setattr(refinement, "NEW_VERTICES", 20_000)


def baked(scene, cache, path, exposure=0.0):
    bake(SceneSnapshot(scene), cache.solution, path, exposure, progress=False)
    return pygltflib.GLTF2().load(str(path))


def data(file, view):
    view = file.bufferViews[view]
    return file.binary_blob()[view.byteOffset : view.byteOffset + view.byteLength]


def array(file, index):
    accessor = file.accessors[index]
    values = np.frombuffer(data(file, accessor.bufferView), TYPES[accessor.componentType])
    return values.reshape(accessor.count, -1) / (65535 if accessor.normalized else 1)


def drawn(file, sensor, spp=16):
    """Vertex colours times textures, on the nearest triangle that faces the camera."""
    width, height = sensor.film().size()
    lane = np.arange(width * height * spp) // spp
    jitter = np.random.default_rng(0).random((2, len(lane)))
    film_point = (np.divmod(lane, width)[::-1] + jitter) / [[width], [height]]
    rays, _ = sensor.sample_ray(0, 0, mi.Point2f(np.float32(film_point)), 0)
    image, depth = np.zeros((len(lane), 3)), np.full(len(lane), np.inf)
    for primitive in (mesh.primitives[0] for mesh in file.meshes):
        attributes, material = primitive.attributes, file.materials[primitive.material]
        points, faces = (
            array(file, attributes.POSITION),
            array(file, primitive.indices).astype(int).reshape(-1, 3),
        )
        if not material.doubleSided:
            a, b, c = np.moveaxis(points[faces], 1, 0)
            faces = faces[(np.cross(b - a, c - a) * (np.array(rays.o)[:, 0] - a)).sum(axis=1) > 0]
        mesh = mi.Mesh("", len(points), len(faces))
        mi.traverse(mesh).update(
            {"vertex_positions": np.float32(points).ravel(), "faces": np.uint32(faces).ravel()}
        )
        hit = mi.load_dict({"type": "scene", "mesh": mesh}).ray_intersect_preliminary(rays)
        nearer = np.array(hit.t) < depth
        u, v = np.array(hit.prim_uv)[:, nearer]
        corners, weights = (
            faces[np.array(hit.prim_index)[nearer]],
            np.c_[1 - u - v, u, v][..., None],
        )
        colour = (array(file, attributes.COLOR_0)[corners, :3] * weights).sum(axis=1)
        if (texture := material.pbrMetallicRoughness.baseColorTexture) is not None:
            encoded = data(file, file.images[file.textures[texture.index].source].bufferView)
            texels = from_display(plt.imread(io.BytesIO(encoded), "png")[..., :3])
            s, t = ((array(file, attributes.TEXCOORD_0)[corners] * weights).sum(axis=1) % 1).T
            colour *= texels[(t * len(texels)).astype(int), (s * texels.shape[1]).astype(int)]
        image[nearer], depth[nearer] = colour, np.array(hit.t)[nearer]
    return image.reshape(height, width, spp, 3).mean(axis=2)


@pytest.mark.parametrize("kind", ["sphere", "cylinder", "disk", "cube", "rectangle"])
@pytest.mark.parametrize("flipped", [False, True])
def test_triangles_lie_on_their_instanced_shapes_and_have_their_normals(kind, flipped):
    member = {
        "type": kind,
        "to_world": place((0.3, 0, 0), 0.5, ((1, 0, 0), 40)),
        "flip_normals": flipped,
    }
    parts = {
        "decoy": {"type": "shapegroup", "other": {"type": "cube"}},
        "group": {"type": "shapegroup", "member": member},
        "copy": {
            "type": "instance",
            "of": {"type": "ref", "id": "group"},
            "to_world": place((1, 2, 3), (-2, 2, 2), ((0, 1, 0), 25)),
        },
    }
    scene = mi.load_dict({"type": "scene"} | parts)
    _, mesh, missing = tessellate(read_graph(scene))
    centres, normals = mesh.vertices[mesh.faces].mean(axis=1), mesh.face_normals()
    keep = (
        np.linalg.norm(np.ptp(mesh.corners(), axis=1), axis=1) > 0.11 if kind == "sphere" else ...
    )
    centres, normals = centres[keep], normals[keep]
    origins = centres[:, POSITION] + 0.05 * normals
    si = scene.ray_intersect(
        mi.Ray3f(mi.Point3f(np.float32(origins.T)), mi.Vector3f(np.float32(-normals.T)))
    )
    assert not missing
    assert np.allclose(si.t, 0.05, atol=0.005)
    assert np.allclose(np.array(si.sh_frame.n).T, normals, atol=0.06)
    assert np.allclose(centres[:, NORMAL], normals, atol=0.06)
    assert np.median(np.abs(np.array(si.uv).T - centres[:, UV]).max(axis=1)) < 0.01


@given(st.integers(0, 2**32 - 1))
def test_refinement_follows_an_edge_and_keeps_the_surface_closed(seed):
    _, mesh, _ = tessellate(read_graph(mi.load_dict({"type": "scene", "a": {"type": "rectangle"}})))
    direction = np.random.default_rng(seed).normal(size=3)

    def lighting(_, vertices, faces):
        return np.tile(vertices[:, POSITION] @ direction > 0.1, (3, 1)).T * 1.0

    *_, (fine, light) = refinement.refine(mesh, lighting, np.zeros(3), 8.0)
    a, b, c = np.moveaxis(fine.corners(), 1, 0)
    areas = np.cross(b - a, c - a)[:, 2] / 2
    assert areas.min() > 0
    assert areas.sum() == pytest.approx(4, rel=1e-4)
    assert areas[np.ptp(light[fine.faces, 0], axis=1) > 0].sum() < 0.06
    ends, _, edges = refinement._edges(fine.faces)
    lone = fine.vertices[ends[np.bincount(edges.ravel()) == 1]].mean(axis=1)
    assert np.allclose(np.abs(lone[:, :2]).max(axis=1), 1)


@pytest.mark.parametrize(
    ("name", "code"), [("repeat", REPEAT), ("mirror", MIRROR), ("clamp", CLAMP)]
)
def test_a_texture_keeps_its_texels_and_its_wrapping(name, code):
    texels = np.random.default_rng(0).random((4, 6, 3), np.float32)
    texture = {"type": "bitmap", "bitmap": mi.Bitmap(texels), "raw": True, "wrap_mode": name}
    texture["to_uv"] = mi.ScalarTransform3f().scale(2.5)
    shape = {
        "type": "rectangle",
        "bsdf": MASK | {"bsdf": {"type": "diffuse", "reflectance": texture}},
    }
    (node,) = shape_nodes(read_graph(mi.load_dict({"type": "scene", "shape": shape})))
    found = material_of(node).texture
    assert np.allclose(found.texels, np.dstack([texels, np.full((4, 6), 0.4)]), atol=1e-5)
    assert found.wrap == code


def material_with(bsdf, back=False, **others):
    shape = {"type": "rectangle", "bsdf": bsdf, **others}
    (node,) = shape_nodes(read_graph(mi.load_dict({"type": "scene", "shape": shape})))
    return material_of(node, back)


def test_materials_are_told_by_what_their_bsdf_does():
    holes = {"type": "checkerboard", "color0": 0.0, "color1": 1.0}
    grille = material_with(MASK | {"opacity": holes, "bsdf": {"type": "conductor"}})
    assert (grille.kind, grille.texture.texels[..., 3].mean()) == ("mirror", 0.5)
    assert grille.colour == pytest.approx((1, 1, 1))
    backed = {"type": "twosided", "front": {"type": "conductor"}, "back": diffuse(0.5)}
    assert [material_with(backed, back).kind for back in (False, True)] == ["mirror", "baked"]
    assert material_with({"type": "thindielectric"}).kind == "glass"
    green = material_with({"type": "dielectric", "specular_transmittance": rgb(0.2, 0.9, 0.2)})
    assert green.colour == pytest.approx((0.2, 0.9, 0.2), abs=0.01)
    lamp = material_with({"type": "null"}, emitter={"type": "area"})
    assert (lamp.kind, lamp.hides_from_behind) == ("baked", False)


def test_a_palette_is_kept_exactly_and_an_outline_keeps_its_own_tiling():
    palette = np.float32(np.eye(3)[np.random.default_rng(0).integers(3, size=(8, 8))])
    texture = {"type": "bitmap", "bitmap": mi.Bitmap(palette), "filter_type": "nearest"}
    card = {"type": "diffuse", "reflectance": texture}
    writer = Writer(up=np.array([0, 1, 0]))
    writer.add_texture(material_with(card).texture, 1)
    assert writer.file.samplers[0].magFilter == pygltflib.NEAREST
    assert np.allclose(plt.imread(io.BytesIO(writer.blob)), palette)

    texture["to_uv"] = mi.ScalarTransform3f().scale(4)
    half = {"type": "bitmap", "bitmap": mi.Bitmap(np.float32([[1, 0], [1, 0]])), "raw": True}
    rug = material_with(MASK | {"opacity": half | {"filter_type": "nearest"}, "bsdf": card})
    assert np.array_equal(rug.texture.to_uv, np.eye(3))
    assert np.array_equal(rug.texture.texels[0, :, 3], np.repeat([1, 0], 16))


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The")
@pytest.mark.slow
def test_sunlit_wood_brass_and_paper_and_a_veil_in_a_scene_whose_z_is_up(tmp_path):
    wood = {"type": "roughplastic", "diffuse_reflectance": rgb(0.3, 0.15, 0.08), "nonlinear": True}
    brass = {"type": "principled", "metallic": 1.0, "roughness": 0.6}
    paper = {"type": "principledthin", "diff_trans": 2.0, "roughness": 0.6}
    panels = {"wood": (wood, 1), "brass": (brass, 1), "paper": (paper, -1), "veil": (MASK, 1)}
    view = mi.ScalarTransform4f().look_at((0, -40, 0), (0, 0, 0), (0, 0, 1))
    description = {
        "type": "scene",
        "sensor": camera(to_world=view, fov=4, near_clip=1.5, film=film(32, height=4)),
        "front": {"type": "directional", "direction": (0, 1, -1), "irradiance": rgb(2)},
        "behind": {"type": "directional", "direction": (0, -1, -1), "irradiance": rgb(2)},
        "window": {"type": "rectangle", "emitter": area(16)},
    }
    for index, (name, (bsdf, facing)) in enumerate(panels.items()):
        pose = place((0.7 * index - 1.05, 0, 0), 0.35, ((1, 0, 0), 90 * facing))
        description[name] = {"type": "rectangle", "to_world": pose, "bsdf": bsdf}
    description["window"]["to_world"] = place((1.05, 0.02, 0), 0.3, ((1, 0, 0), 90))
    scene = mi.load_dict(description)
    file = baked(scene, train(scene, 100), tmp_path / "a.glb")
    image = drawn(file, scene.sensors()[0])
    truth = np.minimum(path_traced(scene, 8192), 1)
    assert image[:, 4::8] == pytest.approx(truth[:, 4::8], rel=0.12)
    assert np.reshape(file.nodes[0].matrix, (4, 4)).T[:3, :3] @ (0, 0, 1) == pytest.approx(
        (0, 1, 0)
    )
    assert file.cameras[0].perspective.znear == 1.5


@pytest.mark.trains
@pytest.mark.slow
def test_varnished_wood_keeps_its_hue(tmp_path):
    texels = np.random.default_rng(0).uniform(0.9, 1.1, (8, 8, 1)) * (0.7, 0.15, 0.04)
    grain = {"type": "bitmap", "bitmap": mi.Bitmap(np.float32(texels)), "raw": True}
    description = room(sensor=camera((0, 2, 1.2), (0, 0, 1.1), fov=20))
    wood = {"type": "plastic", "diffuse_reflectance": grain, "nonlinear": True}
    description["floor"]["bsdf"] = wood | {"specular_reflectance": 0.0}
    scene = mi.load_dict(description)
    image = drawn(baked(scene, train(scene), tmp_path / "a.glb"), scene.sensors()[0])
    truth = path_traced(scene).mean(axis=(0, 1))
    assert image.mean(axis=(0, 1)) == pytest.approx(truth, rel=0.08)


@pytest.mark.trains
def test_a_matte_scene_looks_as_it_renders(tmp_path):
    description = room(bulb={"type": "point", "position": (-1, 2, 1), "intensity": rgb(2)})
    description["sensor"]["film"] = film(96)
    squares = {"type": "checkerboard", "to_uv": mi.ScalarTransform3f().scale(5.5)}
    description["floor"]["bsdf"] = {"type": "diffuse", "reflectance": squares}
    # The camera sees the back of this sheet, and the bulb lights its front.
    description["sheet"] = {
        "type": "rectangle",
        "to_world": place((-0.9, 0.4, 0), 0.4, ((0, 1, 0), -80)),
    }
    description["sheet"]["bsdf"] = {"type": "twosided", "both": diffuse(0.6)}
    description["group"] = {"type": "shapegroup", "box": {"type": "cube"}}
    for x in (0.8, 1.2):
        description[f"box{x}".replace(".", "")] = {
            "type": "instance",
            "of": {"type": "ref", "id": "group"},
            "to_world": place((x, 0.15, 1 - x), 0.15),
        }
    scene = mi.load_dict(description)
    cache = train(scene)
    image, truth = (
        drawn(baked(scene, cache, tmp_path / "a.glb", -1), scene.sensors()[0]),
        render(scene, cache) / 2,
    )
    assert_agrees(image, truth, 0.04)
    assert np.quantile(np.abs(image - truth) / (truth + 0.01), 0.9) < 0.12


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
@pytest.mark.slow
def test_mirrors_and_glass_are_plain_and_losses_are_named_once(tmp_path):
    description = room(sky={"type": "constant"})
    description["ball"]["bsdf"], description["wall"]["bsdf"] = (
        {"type": "dielectric"},
        {"type": "conductor"},
    )
    description["blob"] = {
        "type": "sdfgrid",
        "grid": mi.TensorXf(np.arange(8.0).reshape(2, 2, 2, 1) - 3),
    }
    scene = mi.load_dict(description)
    cache = train(scene, 3)
    with pytest.warns(NeuralRadiosityWarning, match="SDFGrid") as said:
        file = baked(scene, cache, tmp_path / "a.glb")
    materials = {mesh.name: file.materials[mesh.primitives[0].material] for mesh in file.meshes}
    assert len(said) == 1
    assert sorted(name for name, each in materials.items() if not each.extensions) == [
        "ball",
        "wall",
    ]
    assert materials["wall"].pbrMetallicRoughness.metallicFactor == 1
    assert materials["sky"].pbrMetallicRoughness.baseColorTexture is not None
    assert materials["ball"].alphaMode == "BLEND"


def with_even_cache(description, radiance):
    """The snapshot and the context of a scene, and a solution with one value everywhere."""
    scene = mi.load_dict(description)
    solution = RenderingEquation(scene).cache(lambda si: mi.Spectrum(radiance)).solution
    snapshot = SceneSnapshot(scene)
    return snapshot, SceneContext.of(snapshot, solution.representation), solution


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
def test_vertices_of_a_cache_that_is_too_dark_get_the_missing_light():
    snapshot, context, solution = with_even_cache(furnace(0.5), 0.8)  # the truth is 1
    _, mesh, _ = tessellate(snapshot.graph)
    errors = relative_errors(context, solution, mesh)
    assert np.quantile(errors, [0.05, 0.95]) == pytest.approx(0.25, abs=0.06)
    assert errors.mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
def test_the_sheen_of_plastic_is_its_mean_fresnel_reflectance():
    description = room()
    description["ball"]["bsdf"] = {"type": "plastic", "int_ior": 1.5, "ext_ior": 1.0}
    snapshot, context, _ = with_even_cache(description, 1.0)
    shapes = {shape.id(): shape for shape in snapshot.scene.shapes()}
    outer, inner = 0.0918, 0.5963  # the diffuse Fresnel reflectances at an index of 1.5
    paint = 0.5 / (1 - inner) * (1 - outer) ** 2 / 1.5**2
    assert relative_sheen(context, shapes["ball"], False) == pytest.approx(outer / paint, rel=0.03)
    assert not relative_sheen(context, shapes["floor"], False).any()
