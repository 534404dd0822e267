"""Writes meshes with unlit materials, whose vertex colours multiply their textures, as a GLB."""

from __future__ import annotations

import mitsuba as mi
import numpy as np
import pygltflib as gl

from neural_radiosity.animation.camera_path import sensor_matrix, sensor_pose
from neural_radiosity.base.images import for_display

from .materials import GltfMaterial
from .tessellation import NORMAL, POSITION, UV, Triangles
from .textures import Texture

UNLIT = "KHR_materials_unlit"
JPEG_QUALITY = 90
LARGEST_PNG = 256**2  # texels; JPEG would mix the colours of a palette
FAR_CLIP = 1e4  # over the near clip, for an orthographic camera, which needs one
COMPONENTS = {"float32": gl.FLOAT, "uint16": gl.UNSIGNED_SHORT, "uint32": gl.UNSIGNED_INT}


def best_gain(texture: Texture, light: np.ndarray) -> float:
    """The factor to move from the vertices to the texture. glTF clips both at 1."""
    rng = np.random.default_rng(0)
    texels, light = (
        x[rng.integers(len(x), size=4096)] for x in (texture.texels[..., :3].reshape(-1, 3), light)
    )
    wanted = np.sqrt(np.minimum(texels * light, 1))

    def error(gain: float) -> float:
        shown = np.minimum(texels * gain, 1) * np.minimum(light / gain, 1)
        return float(np.square(np.sqrt(shown) - wanted).mean())

    return min((2 ** (step / 4) for step in range(25)), key=error)


def _turning_to_y(up: np.ndarray) -> np.ndarray:
    right = np.array([0.0, 0, 1] if abs(up[0]) == 1 else [1.0, 0, 0])
    return np.array([right, up, np.cross(right, up)])


class Writer:
    def __init__(self, up: np.ndarray) -> None:
        """All nodes hang below one that turns the axis ``up`` to y, as glTF has it."""
        turn = np.eye(4)
        turn[:3, :3] = _turning_to_y(up)
        self.root = gl.Node(name="scene")
        if up[1] < 1:
            self.root.matrix = turn.T.ravel().tolist()
        self.file = gl.GLTF2(
            scene=0,
            scenes=[gl.Scene(nodes=[0])],
            nodes=[self.root],
            asset=gl.Asset(generator="neural-radiosity"),
        )
        self.blob = bytearray()

    def _view(self, data: bytes, target: int | None = None) -> int:
        self.file.bufferViews.append(
            gl.BufferView(buffer=0, byteOffset=len(self.blob), byteLength=len(data), target=target)
        )
        self.blob += data + bytes(-len(data) % 4)
        return len(self.file.bufferViews) - 1

    def _accessor(self, array: np.ndarray) -> int:
        """Rows are vertices. A flat array holds indices."""
        indices = array.ndim == 1
        view = self._view(array.tobytes(), gl.ELEMENT_ARRAY_BUFFER if indices else gl.ARRAY_BUFFER)
        accessor = gl.Accessor(
            bufferView=view, componentType=COMPONENTS[array.dtype.name], count=len(array)
        )
        accessor.type = "SCALAR" if indices else f"VEC{array.shape[1]}"
        if array.dtype == np.float32:
            accessor.min = array.min(axis=0).tolist()
            accessor.max = array.max(axis=0).tolist()
        else:
            accessor.normalized = not indices
        self.file.accessors.append(accessor)
        return len(self.file.accessors) - 1

    def _node(self, node: gl.Node) -> None:
        self.root.children.append(len(self.file.nodes))
        self.file.nodes.append(node)

    def add_texture(self, texture: Texture, gain: float) -> int:
        opaque = bool(texture.texels[..., 3].min() == 1)
        formats = mi.Bitmap.FileFormat
        texels = np.dstack([for_display(gain * texture.texels[..., :3]), texture.texels[..., 3]])
        channels = texels[..., :3] if opaque else texels
        bitmap = mi.Bitmap(np.ascontiguousarray(np.rint(255 * channels), np.uint8))
        is_photo = opaque and not texture.nearest and bitmap.pixel_count() > LARGEST_PNG
        stream = mi.MemoryStream()
        if is_photo:
            bitmap.write(stream, formats.JPEG, JPEG_QUALITY)
        else:
            bitmap.write(stream, formats.PNG)
        stream.seek(0)
        view = self._view(stream.read(stream.size()))
        file = self.file
        file.images.append(
            gl.Image(bufferView=view, mimeType="image/jpeg" if is_photo else "image/png")
        )
        file.samplers.append(
            gl.Sampler(
                magFilter=gl.NEAREST if texture.nearest else gl.LINEAR,
                minFilter=gl.LINEAR_MIPMAP_LINEAR,
                wrapS=texture.wrap,
                wrapT=texture.wrap,
            )
        )
        file.textures.append(
            gl.Texture(sampler=len(file.samplers) - 1, source=len(file.images) - 1)
        )
        return len(file.textures) - 1

    def _material(self, material: GltfMaterial, texture: int | None, double_sided: bool) -> int:
        opacity = material.opacity
        pbr = gl.PbrMetallicRoughness(
            baseColorFactor=[*material.colour, opacity],
            metallicFactor=float(material.kind == "mirror"),
            roughnessFactor=1.0 if material.kind == "baked" else material.roughness,
            baseColorTexture=None if texture is None else gl.TextureInfo(index=texture),
        )
        result = gl.Material(pbrMetallicRoughness=pbr, doubleSided=double_sided, alphaCutoff=None)
        alpha = opacity * (material.texture.texels[..., 3] if material.texture else np.ones(1))
        if alpha.min() < 1:  # a cut-out needs no sorting by depth
            result.alphaMode = "MASK" if np.mean(np.abs(alpha - 0.5) > 0.45) > 0.8 else "BLEND"
        if material.kind == "baked":
            result.extensions = {UNLIT: {}}
            self.file.extensionsUsed = [UNLIT]
        self.file.materials.append(result)
        return len(self.file.materials) - 1

    def add_mesh(
        self,
        name: str,
        mesh: Triangles,
        material: GltfMaterial,
        light: np.ndarray | None = None,
        texture: int | None = None,
        double_sided: bool = True,
    ) -> None:
        """A mesh without ``light`` is lit by the viewer."""
        vertices = mesh.vertices.astype(np.float32)
        attributes = gl.Attributes(POSITION=self._accessor(vertices[:, POSITION]))
        if light is None:
            attributes.NORMAL = self._accessor(vertices[:, NORMAL])
        else:
            colours = np.c_[np.clip(light, 0, 1), np.ones(len(light))]
            attributes.COLOR_0 = self._accessor(np.rint(65535 * colours).astype(np.uint16))
        if material.texture is not None:
            to_uv = material.texture.to_uv
            attributes.TEXCOORD_0 = self._accessor(
                (vertices[:, UV] @ to_uv[:2, :2].T + to_uv[:2, 2]).astype(np.float32)
            )
        indices = self._accessor(
            mesh.faces.ravel().astype(np.uint16 if len(vertices) < 65535 else np.uint32)
        )
        primitive = gl.Primitive(
            attributes=attributes,
            indices=indices,
            material=self._material(material, texture, double_sided),
        )
        self._node(gl.Node(name=name, mesh=len(self.file.meshes)))
        self.file.meshes.append(gl.Mesh(name=name, primitives=[primitive]))

    def add_camera(self, sensor: mi.Sensor, least_near_clip: float) -> None:
        """Sensors that are neither perspective nor orthographic are left out."""
        pose = sensor_pose(sensor)
        if pose.fov is None and sensor.class_name() != "OrthographicCamera":
            return
        aspect = sensor.film().size().x / sensor.film().size().y
        near = max(least_near_clip, float(np.ravel(mi.traverse(sensor)["near_clip"])[0]))
        if pose.fov is None:
            half_width = float(np.linalg.norm(sensor_matrix(sensor)[:3, 0]))
            box = gl.Orthographic(
                xmag=half_width, ymag=half_width / aspect, znear=near, zfar=FAR_CLIP * near
            )
            camera = gl.Camera(type="orthographic", orthographic=box)
        else:
            height = float(2 * np.arctan(np.tan(np.radians(pose.fov) / 2) / aspect))
            lens = gl.Perspective(aspectRatio=aspect, yfov=height, znear=near)
            camera = gl.Camera(type="perspective", perspective=lens)
        matrix = np.eye(4)
        matrix[:3, :3] = pose.rotation * [-1, 1, -1]  # from left, up and forward
        matrix[:3, 3] = pose.position
        self._node(gl.Node(camera=len(self.file.cameras), matrix=matrix.T.ravel().tolist()))
        self.file.cameras.append(camera)

    def finish(self) -> bytes:
        self.file.buffers = [gl.Buffer(byteLength=len(self.blob))]
        self.file.set_binary_blob(bytes(self.blob))
        return b"".join(self.file.save_to_bytes())
