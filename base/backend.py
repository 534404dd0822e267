"""Checks that Mitsuba's variant and the machine's LLVM can run this package."""

from __future__ import annotations

import platform

import drjit as dr
import mitsuba as mi

from .errors import NeuralRadiosityError
from .internals import llvm_major_version

DEFAULT_VARIANT = "llvm_ad_rgb"


def llvm_problem() -> str | None:
    """Why Dr.Jit's LLVM backend would fail or abort here, with the fix; None if it is fit."""
    choose = "set DRJIT_LIBLLVM_PATH to its shared library"
    if not dr.has_backend(dr.JitBackend.LLVM):
        return (
            "Dr.Jit found no usable LLVM. Install LLVM 15 or newer (Debian, Ubuntu: "
            f"'apt install libllvm19'; macOS: 'brew install llvm') and {choose}."
        )
    llvm = llvm_major_version()
    drjit = tuple(int(part) for part in dr.__version__.split(".")[:2])
    if drjit >= (1, 5) and llvm < 17 and platform.machine().lower() in ("x86_64", "amd64"):
        return (
            f"Mitsuba {mi.__version__} aborts on x86-64 with LLVM {llvm}. Run 'pip install "
            f"mitsuba==3.9.0', or install LLVM 19 ('apt install libllvm19') and {choose}."
        )
    return None


def variant_problem(variant: str | None) -> str | None:
    """Why the package cannot serve ``variant``, with the fix; None if it can."""
    fix = f"Use '{DEFAULT_VARIANT}': mi.set_variant('{DEFAULT_VARIANT}'), or -m {DEFAULT_VARIANT}."
    if variant is None:
        return f"No Mitsuba variant is set. {fix}"
    if "polarized" in variant:
        reason = "the cache holds no polarization state"
    elif "_ad_" not in variant:
        reason = "it needs Dr.Jit's compiler and automatic differentiation"
    elif "double" in variant:
        reason = "its networks are single-precision"
    else:
        return llvm_problem() if variant.startswith("llvm") else None
    return f"neural_radiosity cannot run under the variant '{variant}': {reason}. {fix}"


def require_usable_variant() -> None:
    if problem := variant_problem(mi.variant()):
        raise NeuralRadiosityError(problem)


def backend_name() -> str:
    """That of the current variant: llvm, cuda or metal."""
    return mi.variant().partition("_")[0]


def is_gpu() -> bool:
    return backend_name() not in ("llvm", "scalar")


def require_not_frozen() -> None:
    if dr.flag(dr.JitFlag.FreezingScope):
        raise NeuralRadiosityError(
            "neural_radiosity cannot run inside dr.freeze, because it inspects the scene before "
            "each render. Call it outside: it freezes its own kernels."
        )
