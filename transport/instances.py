"""Surface records of instances, by code whose size does not depend on their number.

Mitsuba's own call holds a nested call for each instance, and Dr.Jit compiles every one of those.
Here an instance's transform comes from a table, and the call goes straight to its group.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.scenes.graph import Node, instanced_groups


def _number(shape: mi.ShapePtr) -> mi.UInt32:
    """That by which Dr.Jit knows a shape. It is 0 for none."""
    return dr.reinterpret_array(mi.UInt32, shape)


def _untransformed(
    shape: mi.Shape, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool
) -> mi.SurfaceInteraction3f:
    if shape.class_name() == "Instance":  # never the target, but traced like every living shape
        return dr.zeros(mi.SurfaceInteraction3f)
    return shape.compute_surface_interaction(ray, hit, mi.RayFlags.All, active)


@dataclass
class Instances:
    """Tables by an instance's number. Entry 0 serves all other shapes, and changes nothing."""

    groups: mi.UInt32  # the number of each one's shape group
    to_world: mi.Float  # 4 x 4 matrices
    to_object: mi.Float

    @staticmethod
    def of(graph: Node) -> Instances | None:
        """None if the scene has no instances, or if their groups cannot be told by their ids."""
        found = instanced_groups(graph)
        instances = list(found)
        groups = [group.object for group in found.values() if group is not None]
        if not instances or len(groups) < len(instances):
            return None

        numbers = [_number(mi.ShapePtr(node.object))[0] for node in instances]
        targets = np.zeros(max(numbers) + 1, np.uint32)
        targets[numbers] = [_number(mi.ShapePtr(group))[0] for group in groups]
        matrices = np.tile(np.eye(4), (len(targets), 1, 1))
        for number, node in zip(numbers, instances, strict=True):
            matrices[number] = np.reshape(dr.detach(node.values["to_world"].matrix), (4, 4))
        return Instances(
            groups=own_copy(targets, mi.UInt32),
            to_world=own_copy(matrices.ravel()),
            to_object=own_copy(np.linalg.pinv(matrices, rcond=0).ravel()),
        )

    def surface(
        self, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool | bool
    ) -> mi.SurfaceInteraction3f:
        """As ``hit.compute_surface_interaction``, without derivatives by the transforms."""
        active = hit.is_valid() & active
        number = _number(hit.instance) & active
        to_world = dr.gather(mi.Matrix4f, self.to_world, number)
        to_object = dr.gather(mi.Matrix4f, self.to_object, number)
        local = mi.Ray3f(ray)
        local.o = (to_object @ mi.Vector4f(*ray.o, 1)).xyz
        local.d = mi.Matrix3f(to_object) @ ray.d

        group = dr.gather(mi.UInt32, self.groups, number)
        target = dr.select(number > 0, group, _number(hit.shape))
        target = dr.reinterpret_array(mi.ShapePtr, target)
        si = dr.dispatch(target, _untransformed, local, hit, active)
        active &= si.is_valid()

        for_tangents = mi.Matrix3f(to_world)
        for_normals = mi.Matrix3f(to_object).T
        si.p = (to_world @ mi.Vector4f(*si.p, 1)).xyz
        si.n = dr.normalize(for_normals @ si.n) & active
        si.sh_frame.n = dr.normalize(for_normals @ si.sh_frame.n) & active
        si.dp_du = for_tangents @ si.dp_du
        si.dp_dv = for_tangents @ si.dp_dv
        si.initialize_sh_frame()
        si.t = dr.select(active, si.t, dr.inf)
        si.instance = dr.reinterpret_array(mi.ShapePtr, number)
        si.time = ray.time
        si.wavelengths = ray.wavelengths
        si.wi = dr.select(active, si.to_local(-ray.d), -ray.d)
        return si
