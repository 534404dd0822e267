"""Tessellates a scene, refines the triangles to its light, and writes them as one file."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from tqdm import tqdm

from neural_radiosity.animation.camera_path import sensor_pose
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike, replacing
from neural_radiosity.scenes.graph import Node
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution

from .correction import relative_errors
from .gltf import Writer, best_gain
from .lighting import VertexLighting
from .materials import GltfMaterial, material_of
from .refinement import ROUNDS, refine
from .sheen import relative_sheen
from .sides import seen_sides
from .tessellation import POSITION, UV, Triangles, surface_of_revolution, tessellate
from .textures import sky_texture

SKY_DISTANCE = 3.0  # over the diagonal of all shapes
NEAR_CLIP = 0.005  # the least for a camera, over the scene's radius


def _warn_about_losses(context: SceneContext, parts: list[Node], shapes: list[str]) -> None:
    lobes = [part.object.bsdf().flags() for part in parts]
    coats = mi.BSDFFlags.Glossy | mi.BSDFFlags.DeltaReflection
    losses = {
        "media": context.features.media,
        "the highlights of coats": any(x & mi.BSDFFlags.Diffuse and x & coats for x in lobes),
        "bump and normal maps": any(
            node.object.class_name() in ("BumpMap", "NormalMap")
            for p in parts
            for node in p.descendants()
        ),
        f"shapes without triangles ({', '.join(shapes)})": bool(shapes),
    }
    if any(losses.values()):
        warn(f"The file cannot carry: {'; '.join(name for name, lost in losses.items() if lost)}.")


def _scatters(lobes: int) -> bool:
    return bool(lobes & mi.BSDFFlags.All & ~int(mi.BSDFFlags.Null))


def _materials(context: SceneContext, parts: list[Node], whole: Triangles) -> list[GltfMaterial]:
    """Those of each part's front and back. Parts with the same BSDF share them."""
    users: dict[tuple[Node | None, bool], list[int]] = {}
    for index, part in enumerate(parts):
        users.setdefault((part.child("bsdf"), part.object.is_emitter()), []).append(index)
    materials = [GltfMaterial("invisible")] * (2 * len(parts))
    for indices in users.values():
        part = parts[indices[0]]
        uv = whole.vertices[whole.faces[np.isin(whole.origins[:, 0], indices)].ravel()][:, UV]
        uv_range = np.array([uv.min(axis=0, initial=0), uv.max(axis=0, initial=1)])
        front = material_of(part, False, uv_range)
        differ = any(_has_two_materials(node) for node in part.descendants())
        back = material_of(part, True, uv_range) if differ else front
        front.sheen = tuple(relative_sheen(context, part.object, False))
        if differ:
            back.sheen = tuple(relative_sheen(context, part.object, True))
        for index in indices:
            materials[2 * index : 2 * index + 2] = [front, back]
    return materials


def _has_two_materials(node: Node) -> bool:
    children = {child.object for _, child in node.children}
    return node.object.class_name() == "TwoSidedBRDF" and len(children) > 1


def _up_axis(scene: mi.Scene) -> np.ndarray:
    """The axis that is nearest to the first camera's up, or else y."""
    poses = map(sensor_pose, scene.sensors())
    up = next((pose.rotation[:, 1] for pose in poses if pose.fov), np.eye(3)[1])
    axis = np.abs(up).argmax()
    return np.sign(up[axis]) * np.eye(3)[axis]


def _sided(
    context: SceneContext, solution: Solution, parts: list[Node], mesh: Triangles
) -> Triangles:
    """The sides to bake. Part p becomes 4 p for a front, plus 2 for a back, plus 1 if both show.

    Half of that number is the index of a side's material.
    """
    front, back = seen_sides(context.scene, solution.bounds, mesh)
    lobes = [part.object.bsdf().flags() for part in parts]
    two_sided = [bool(x & mi.BSDFFlags.BackSide) and _scatters(x) for x in lobes]
    back &= np.array(two_sided)[mesh.origins[:, 0]]
    mesh = replace(
        mesh, origins=mesh.origins * [4, 1] + np.outer(front & back, [1, 0])
    ).with_normals()
    backs = mesh.selected(back)[0].reversed()
    backs.origins[:, 0] += 2
    return Triangles.joined([mesh.selected(front | ~back)[0], backs])


def _add_sides(
    writer: Writer,
    parts: list[Node],
    materials: list[GltfMaterial],
    mesh: Triangles,
    light: np.ndarray | None,
) -> None:
    """Add ``mesh``, with the ``light`` of its vertices unless the viewer lights it."""
    labels = mesh.origins[:, 0]
    for material in {id(each): each for each in materials}.values():
        users = [index for index, each in enumerate(materials) if each is material]
        used = np.isin(labels // 2, users)
        sheen = np.array(material.sheen)
        texture = None
        factor = 1 + sheen  # on the light
        if material.texture is not None and used.any():
            image = material.texture
            if image.has_colour:
                image = image.with_sheen(sheen)
                factor = np.ones(3)
            gain = 1.0 if light is None else best_gain(image, factor * light[mesh.faces[used, 0]])
            texture = writer.add_texture(image, gain)
            factor /= gain
        for label in np.unique(labels[used]):
            piece, kept = mesh.selected(labels == label)
            colours = None if light is None else factor * light[kept]
            # A single side is also shown from behind, so that an unforeseen view finds no hole.
            double_sided = bool(label % 2 == 0) and material.hides_from_behind
            name = parts[label // 4].object.id()
            writer.add_mesh(name, piece, material, colours, texture, double_sided)


def _add_sky(writer: Writer, sky: mi.Emitter, whole: Triangles, exposure: float) -> None:
    """A sphere around everything, which is seen from the inside only."""
    points = whole.vertices[:, POSITION]
    matrix = np.eye(4)
    material = GltfMaterial("baked", texture=sky_texture(sky, exposure))
    matrix[:3, :3] *= SKY_DISTANCE * np.linalg.norm(np.ptp(points, axis=0))
    matrix[:3, 3] = (points.min(axis=0) + points.max(axis=0)) / 2
    dome = surface_of_revolution("Sphere").reversed().transformed(matrix)
    assert material.texture is not None
    texture = writer.add_texture(material.texture, 1)
    writer.add_mesh("sky", dome, material, np.ones((len(dome.vertices), 3)), texture, False)


def bake(
    snapshot: SceneSnapshot,
    solution: Solution,
    path: PathLike,
    exposure: float,
    progress: bool,
    up: np.ndarray | None = None,
) -> None:
    context = SceneContext.of(snapshot, solution.representation)
    bounds = solution.bounds
    parts, whole, missing = tessellate(snapshot.graph)
    materials = [] if whole is None else _materials(context, parts, whole)
    kinds = np.array([each.kind for each in materials])
    if whole is None or np.all(kinds == "invisible"):
        raise NeuralRadiosityError(
            "The scene has no visible mesh, sphere, disk or cylinder to bake."
        )
    _warn_about_losses(context, parts, missing)

    writer = Writer(_up_axis(context.scene) if up is None else up)
    with dr.suspend_grad(), tqdm(desc="Baking", total=ROUNDS + 1, disable=not progress) as bar:
        visible, _ = whole.selected(kinds[2 * whole.origins[:, 0]] != "invisible")
        sides = _sided(context, solution, parts, visible)
        is_baked = kinds[sides.origins[:, 0] // 2] == "baked"
        _add_sides(writer, parts, materials, sides.selected(~is_baked)[0], None)
        if is_baked.any():
            lighting = VertexLighting(context, solution, parts, materials, 2**exposure)
            baked, _ = sides.selected(is_baked)
            for refined in refine(baked, lighting, np.ravel(bounds.center), bounds.radius[0]):
                mesh, _ = refined
                bar.update()
            # Only now, so that no triangle is split for the noise of the correction.
            errors = relative_errors(context, solution, mesh)
            light = lighting(mesh, mesh.vertices, mesh.face_of_each_vertex(), errors)
            bar.update()
            _add_sides(writer, parts, materials, mesh, light)

    sky = context.scene.environment()
    if sky is not None:
        _add_sky(writer, sky, whole, exposure)
    for sensor in context.scene.sensors():
        writer.add_camera(sensor, NEAR_CLIP * bounds.radius[0])
    with replacing(path) as draft:
        draft.write_bytes(writer.finish())
