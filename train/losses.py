"""The estimators of the rendering residual in Cho and Cho (2024), one function each.

A loss takes the cache's radiance ``lhs`` and one or two independent estimates of the right-hand
side, in units of the scene's typical radiance, and returns one value per training point.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError

Loss: TypeAlias = Callable[..., Any]
Norm: TypeAlias = Callable[["mi.Spectrum", "mi.Spectrum"], "mi.Float"]

EPSILON = 0.7  # below about the typical radiance, errors count as absolute and not as relative


def normaliser(lhs: mi.Spectrum) -> mi.Float:
    """‖sg(L)‖² + ε, the denominator of Equation 2. sg stops gradients."""
    return dr.squared_norm(dr.detach(lhs)) + EPSILON


def l2(residual: mi.Spectrum, lhs: mi.Spectrum) -> mi.Float:
    return dr.squared_norm(residual) / normaliser(lhs)


def rmse(residual: mi.Spectrum, lhs: mi.Spectrum) -> mi.Float:
    return dr.sqrt(l2(residual, lhs) + 1e-12)


def mae(residual: mi.Spectrum, lhs: mi.Spectrum) -> mi.Float:
    return dr.sum(dr.abs(residual)) * dr.rsqrt(normaliser(lhs))


def huber(residual: mi.Spectrum, lhs: mi.Spectrum) -> mi.Float:
    error = dr.abs(residual) * dr.rsqrt(normaliser(lhs))
    return dr.sum(dr.select(error < 1, dr.square(error) / 2, error - 0.5))


def semi_gradient(lhs: mi.Spectrum, rhs: mi.Spectrum, *, norm: Norm = l2) -> mi.Float:
    """‖L - sg(R)‖² / (‖sg(L)‖² + ε): Equation 7."""
    return norm(lhs - dr.detach(rhs), lhs)


def full_gradient(lhs: mi.Spectrum, rhs: mi.Spectrum, *, norm: Norm = l2) -> mi.Float:
    """‖L - R‖² / (‖sg(L)‖² + ε): Equation 5, which is Neural Radiosity (Hadadan et al., 2021)."""
    return norm(lhs - rhs, lhs)


def dual_buffer(lhs: mi.Spectrum, rhs_x: mi.Spectrum, rhs_y: mi.Spectrum) -> mi.Float:
    """(L - R_x) · (L - R_y) / (‖sg(L)‖² + ε), free of the variance of R: Appendix C."""
    return dr.dot(lhs - rhs_x, lhs - rhs_y) / normaliser(lhs)


def weighted_dual_buffer(
    lhs: mi.Spectrum, rhs_x: mi.Spectrum, rhs_y: mi.Spectrum, *, weight: float = 0.5
) -> mi.Float:
    """The semi-gradient, plus w times the dual buffer's gradient through R: Appendix D."""
    pull_on_rhs = dual_buffer(dr.detach(lhs), rhs_x, rhs_y)
    return semi_gradient(lhs, (rhs_x + rhs_y) / 2) + weight * pull_on_rhs


LOSSES: dict[str, Loss] = {
    "semi-gradient": semi_gradient,
    "full-gradient": full_gradient,
    "dual-buffer": dual_buffer,
    "weighted-dual-buffer": weighted_dual_buffer,
}
NORMS: dict[str, Norm] = {"l2": l2, "rmse": rmse, "huber": huber, "mae": mae}


def buffer_count(loss: Loss) -> int:
    """How many independent estimates of the right-hand side ``loss`` takes."""
    parameters = inspect.signature(loss).parameters.values()
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    if required not in (2, 3):
        raise NeuralRadiosityError(
            f"A loss takes (lhs, rhs) or (lhs, rhs_x, rhs_y), but this one requires {required} "
            "positional arguments."
        )
    return required - 1


def differentiates_rhs(loss: Loss) -> bool:
    """Whether any gradient flows to the right-hand side. If none does, it keeps no AD state."""
    with dr.resume_grad():
        estimates = [dr.full(mi.Spectrum, 2.0, 2) for _ in range(buffer_count(loss))]
        dr.enable_grad(estimates)
        return dr.grad_enabled(loss(dr.full(mi.Spectrum, 1.0, 2), *estimates))
