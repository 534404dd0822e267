"""One bounce of light: emitter sampling and BSDF or guided sampling, combined by MIS."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.model import Parts
from .samples import Samples
from .surface import has_lobe

GUIDED_SHARE = 0.5
EMITTER, DIRECTION = range(2)


def power_heuristic(pdf: mi.Float, other_pdf: mi.Float) -> mi.Float:
    weight = dr.rcp(1 + dr.square(other_pdf / pdf))
    return dr.select(dr.isfinite(weight), weight, 0)


def sharp_lobe_share(split: Architecture, bsdf_pdf: mi.Float) -> mi.Float:
    """The share of a direction's BSDF value that counts as sharp: the top of a narrow lobe."""
    if split.output != "factored":
        return mi.Float(0)
    return 1 - split.sharp_lobe_pdf / dr.maximum(bsdf_pdf, split.sharp_lobe_pdf)


def sharp_light_share(split: Architecture, emitter_pdf: mi.Float) -> mi.Float:
    """The share of an emitter's direct light that counts as sharp: all of it, if it looks small."""
    if split.output != "factored" or split.sharp_light_pdf >= 1e30:
        return mi.Float(0)
    return dr.clip(emitter_pdf / split.sharp_light_pdf - 1, 0, 1)


@dataclass
class Bounce:
    """A sampled continuation of a path."""

    ray: mi.Ray3f
    origin: mi.Interaction3f
    weight: mi.Spectrum  # BSDF times cosine, over the density
    pdf: mi.Float
    sharp_share: mi.Float
    eta: mi.Float
    delta: mi.Bool
    null: mi.Bool

    @staticmethod
    def along(ray: mi.Ray3f) -> Bounce:
        """The start of a path, which sees emitters as a mirror would."""
        zero, one, true = mi.Float(0), mi.Float(1), mi.Bool(True)
        origin = dr.zeros(mi.Interaction3f)
        return Bounce(mi.Ray3f(ray), origin, mi.Spectrum(1), zero, zero, one, true, true)


def guided_pdf(
    si: mi.SurfaceInteraction3f, guide: Mixture | None, direction: mi.Vector3f, bsdf_pdf: mi.Float
) -> mi.Float:
    """The density q with which ``sample_bounce`` picks a direction of a smooth lobe."""
    if guide is None:
        return bsdf_pdf
    return dr.lerp(bsdf_pdf, guide.pdf(direction), _guided_share(si))


def _guided_share(si: mi.SurfaceInteraction3f) -> mi.Float:
    # The guide does not know the viewing direction, on which metal and glass depend entirely.
    return dr.select(has_lobe(si, mi.BSDFFlags.Diffuse), GUIDED_SHARE, 0.0)


def sample_direct_light(
    scene: mi.Scene,
    si: mi.SurfaceInteraction3f,
    split: Architecture,
    guide: Mixture | None,
    samples: Samples,
    active: mi.Bool,
    needs_smooth: mi.Bool | bool = True,
) -> Parts:
    """Emitter sampling's share of the light that comes straight from emitters."""
    sample, light = scene.sample_emitter_direction(si, samples.square(EMITTER), False, active)
    active = active & (sample.pdf > 0)
    value, bsdf_pdf = si.bsdf().eval_pdf(mi.BSDFContext(), si, si.to_local(sample.d), active)
    unoccluded = light * value

    lobe_share = sharp_lobe_share(split, bsdf_pdf)
    # Sharp lights are left to emitter sampling alone, so a renderer needs no BSDF ray for them.
    emitter_pdf = dr.select(sample.delta, dr.inf, sample.pdf)
    alone = (1 - lobe_share) * sharp_light_share(split, emitter_pdf)
    mis = power_heuristic(sample.pdf, guided_pdf(si, guide, sample.d, bsdf_pdf))
    shared = (1 - alone) * dr.select(sample.delta, 1, mis)
    smooth, sharp = shared * (1 - lobe_share), shared * lobe_share + alone

    active &= (dr.max(unoccluded) > 0) & ((sharp > 0) | needs_smooth)
    visible = active & ~scene.ray_test(si.spawn_ray_to(sample.p), False, active)
    return Parts((unoccluded * smooth) & visible, (unoccluded * sharp) & visible)


def sample_bounce(
    si: mi.SurfaceInteraction3f,
    split: Architecture,
    guide: Mixture | None,
    lobe_sample: mi.Float,
    samples: Samples,
    active: mi.Bool,
) -> Bounce:
    """Sample a direction from the BSDF or, half of the time, from ``guide``."""
    bsdf, context = si.bsdf(), mi.BSDFContext()
    direction_sample = samples.square(DIRECTION)
    share = mi.Float(0) if guide is None else _guided_share(si)
    guided = active & (lobe_sample < share)
    sample, weight = bsdf.sample(
        context, si, (lobe_sample - share) / (1 - share), direction_sample, active & ~guided
    )
    direction, bsdf_pdf, pdf = si.to_world(sample.wo), sample.pdf, sample.pdf
    delta = mi.has_flag(sample.sampled_type, mi.BSDFFlags.Delta)

    if guide is not None:
        proposal = guide.sample(lobe_sample / share, direction_sample)
        value, proposal_pdf = bsdf.eval_pdf(context, si, si.to_local(proposal), guided)
        direction = dr.select(guided, proposal, direction)
        value = dr.select(guided, value, weight * bsdf_pdf)
        bsdf_pdf = dr.select(guided, proposal_pdf, bsdf_pdf)
        pdf = guided_pdf(si, guide, direction, bsdf_pdf)
        weight = dr.select(delta, weight / (1 - share), (value / pdf) & (pdf > 0))

    return Bounce(
        ray=si.spawn_ray(direction),
        origin=mi.Interaction3f(si),
        weight=weight & active,
        pdf=pdf,
        sharp_share=sharp_lobe_share(split, bsdf_pdf),
        eta=dr.select(sample.eta > 0, sample.eta, 1),
        delta=delta,
        null=mi.has_flag(sample.sampled_type, mi.BSDFFlags.Null),
    )


def emitted(
    scene: mi.Scene, si: mi.SurfaceInteraction3f, split: Architecture, bounce: Bounce
) -> mi.Spectrum:
    """Emission that ``bounce`` found at ``si``, less the share that emitter sampling counts."""
    sample = mi.DirectionSample3f(scene, si, bounce.origin)
    shared = ~bounce.delta & (sample.emitter != None)  # noqa: E711
    emitter_pdf = scene.pdf_emitter_direction(bounce.origin, sample, shared)
    alone = (1 - bounce.sharp_share) * sharp_light_share(split, emitter_pdf)
    weight = dr.select(shared, (1 - alone) * power_heuristic(bounce.pdf, emitter_pdf), 1)
    return sample.emitter.eval(si) * weight


def survival_probability(throughput: mi.Spectrum, eta: mi.Float) -> mi.Float:
    """Russian roulette as in Mitsuba's ``path``."""
    return dr.minimum(dr.max(throughput) * dr.square(eta), 0.95)
