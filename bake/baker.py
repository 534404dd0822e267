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

from .gltf import Writer, best_gain
from .lighting import VertexLighting
from .materials import GltfMaterial, material_of, sky_material
from .refinement import ROUNDS, refine
from .sides import seen_sides
from .tessellation import POSITION, Triangles, surface_of_revolution, tessellate

SKY_DISTANCE = 3.0  # over the diagonal of all shapes
NEAR_CLIP = 0.005  # of the cameras, over the scene's radius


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


def _sided(
    context: SceneContext, solution: Solution, parts: list[Node], mesh: Triangles
) -> Triangles:
    """The sides to bake. Part p becomes 4 p for a front, plus 1 for a back, plus 2 if both show."""
    front, back = seen_sides(context.scene, solution.bounds, mesh)
    two_sided = [bool(part.object.bsdf().flags() & mi.BSDFFlags.BackSide) for part in parts]
    back &= np.array(two_sided)[mesh.origins[:, 0]]
    mesh = replace(
        mesh, origins=mesh.origins * [4, 1] + np.outer(front & back, [2, 0])
    ).with_normals()
    backs = mesh.selected(back)[0].reversed()
    backs.origins[:, 0] += 1
    return Triangles.joined([mesh.selected(front | ~back)[0], backs])


def _add_baked(
    writer: Writer,
    parts: list[Node],
    materials: list[GltfMaterial],
    mesh: Triangles,
    light: np.ndarray,
) -> None:
    part_of = mesh.origins[:, 0] // 4
    paired = mesh.origins[:, 0] & 2 > 0
    for material in {id(each): each for each in materials if each.kind == "baked"}.values():
        users = [index for index, each in enumerate(materials) if each is material]
        texture = None
        gain = 1.0
        used = np.isin(part_of, users)
        if material.texture is not None and used.any():
            gain = best_gain(material.texture, light[mesh.faces[used, 0]])
            texture = writer.add_texture(material.texture, gain)
        for index in users:
            # A single side is also shown from behind, so that an unforeseen view finds no hole.
            for single in (True, False):
                if (chosen := (part_of == index) & (paired != single)).any():
                    piece, kept = mesh.selected(chosen)
                    name = parts[index].object.id()
                    writer.add_mesh(name, piece, material, light[kept] / gain, texture, single)


def _add_sky(writer: Writer, sky: mi.Emitter, whole: Triangles, exposure: float) -> None:
    """A sphere around everything, which is seen from the inside only."""
    points = whole.vertices[:, POSITION]
    matrix = np.eye(4)
    material = sky_material(sky, exposure)
    matrix[:3, :3] *= SKY_DISTANCE * np.linalg.norm(np.ptp(points, axis=0))
    matrix[:3, 3] = (points.min(axis=0) + points.max(axis=0)) / 2
    dome = surface_of_revolution("Sphere").reversed().transformed(matrix)
    assert material.texture is not None
    texture = writer.add_texture(material.texture, 1)
    writer.add_mesh("sky", dome, material, np.ones((len(dome.vertices), 3)), texture, False)


def bake(
    snapshot: SceneSnapshot, solution: Solution, path: PathLike, exposure: float, progress: bool
) -> None:
    context = SceneContext.of(snapshot, solution.representation)
    bounds = solution.bounds
    writer = Writer()
    parts, whole, missing = tessellate(snapshot.graph)
    known: dict[tuple[Node | None, bool], GltfMaterial] = {}
    for part in parts:
        if (key := (part.child("bsdf"), part.object.is_emitter())) not in known:
            known[key] = material_of(part)
    materials = [known[part.child("bsdf"), part.object.is_emitter()] for part in parts]
    if whole is None or all(each.kind == "invisible" for each in materials):
        raise NeuralRadiosityError(
            "The scene has no visible mesh, sphere, disk or cylinder to bake."
        )
    _warn_about_losses(context, parts, missing)

    for index, material in enumerate(materials):
        if material.kind in ("mirror", "glass") and (own := whole.origins[:, 0] == index).any():
            writer.add_mesh(
                parts[index].object.id(), whole.selected(own)[0].with_normals(), material
            )
    if (baked := np.array([each.kind == "baked" for each in materials])[whole.origins[:, 0]]).any():
        with dr.suspend_grad(), tqdm(desc="Baking", total=ROUNDS, disable=not progress) as bar:
            sides = _sided(context, solution, parts, whole.selected(baked)[0])
            lighting = VertexLighting(context, solution, parts, materials, 2**exposure)
            for result in refine(sides, lighting, np.ravel(bounds.center), bounds.radius[0]):
                mesh, light = result
                bar.update()
        _add_baked(writer, parts, materials, mesh, light)

    if (sky := context.scene.environment()) is not None:
        _add_sky(writer, sky, whole, exposure)
    for sensor in context.scene.sensors():
        if (pose := sensor_pose(sensor)).fov is not None:
            aspect = sensor.film().size().x / sensor.film().size().y
            writer.add_camera(
                pose.rotation, pose.position, (pose.fov, aspect, NEAR_CLIP * bounds.radius[0])
            )
    with replacing(path) as draft:
        draft.write_bytes(writer.finish())
