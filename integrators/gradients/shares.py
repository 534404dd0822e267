"""Lets a blend's weight or a mask's opacity have a derivative where it is exactly 0 or 1.

A lobe's derivative comes from its samples, and a lobe of weight 0 gets none. Scattering is linear
in such a share, so its derivative is the same a little way inside the range.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.scenes.graph import Node

from .attachment import attached

# With less, the rare lobe's term would be noisier. With more, the other terms would change.
LEAST_SHARE = 1 / 64


def _shares_at_a_limit(graph: Node) -> Iterator[tuple[mi.Object, str]]:
    for node in dict.fromkeys(graph.descendants()):
        share = node.child("weight") or node.child("opacity")
        if share is None or not isinstance(node.object, mi.BSDF):
            continue
        for owner, name in attached(share):
            values = np.array(dr.detach(owner.values[name]))
            if name in ("value", "data") and np.any(np.abs(values - 0.5) >= 0.5):
                yield owner.object, name


@contextlib.contextmanager
def shares_inside_range(graph: Node, mode: dr.ADMode) -> Iterator[None]:
    """Stand-ins take the place of such shares, and pass their derivatives on."""
    replaced: list[tuple[Any, str, Any, Any]] = []
    with dr.resume_grad():
        for texture, name in dict.fromkeys(_shares_at_a_limit(graph)):
            parameters = mi.traverse(texture)
            original = type(parameters[name])(parameters[name])
            stand_in = dr.clip(dr.detach(original), LEAST_SHARE, 1 - LEAST_SHARE)
            dr.make_opaque(stand_in)
            dr.enable_grad(stand_in)
            if mode == dr.ADMode.Forward:
                dr.set_grad(stand_in, dr.grad(original))
            parameters.update({name: stand_in})
            replaced.append((parameters, name, original, stand_in))
    try:
        yield
    finally:
        with dr.resume_grad():
            for parameters, name, original, stand_in in replaced:
                if mode == dr.ADMode.Backward:
                    dr.accum_grad(original, dr.grad(stand_in))
                parameters.update({name: original})
