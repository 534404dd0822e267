"""One scattering event: emitter, BSDF and guide sampling, combined by MIS."""

from __future__ import annotations

from dataclasses import dataclass, field

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import masked, where
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.networks import Parts

from .bounce import Bounce, power_heuristic
from .context import SceneContext
from .depth import UNBOUNDED
from .media.collisions import in_medium, medium_towards
from .media.phase import phase_sample, phase_value
from .media.surroundings import vacuum
from .shadows import shadow_key, visibility
from .sharp_part import (
    has_traced_transmission,
    is_glossy,
    is_transmitted,
    lobe_threshold,
    sharp_light_share,
    sharp_lobe,
    sharp_lobe_share,
)
from .solution import Solution
from .surface import all_but_diffuse, diffuse_share, has_lobe

# The largest share of a frame's bounces that follow the guide. It is lower than in training, so
# that a poor guide cannot make a picture much noisier than that of ``path``.
MOST_GUIDED = 0.5


@dataclass
class Guide:
    """The guiding density V at some vertices, and the probability s of sampling it."""

    mixture: Mixture
    share: mi.Float

    @staticmethod
    def at(si: mi.SurfaceInteraction3f, mixture: Mixture, share: mi.Float) -> Guide:
        """A BSDF with a null lobe is never guided, since alpha needs that lobe's probability."""
        return Guide(mixture, dr.select(has_lobe(si, mi.BSDFFlags.Null), 0, share))


def render_guide(
    solution: Solution, si: mi.SurfaceInteraction3f, query: Query, active: mi.Bool
) -> Guide | None:
    if not solution.architecture.guiding:
        return None
    share = min(solution.architecture.guided_share, MOST_GUIDED) * dr.square(diffuse_share(si))
    return Guide.at(si, solution.guide(query, active), share & active)


@dataclass
class Scatterer:
    """Samples the light that the surfaces or collisions ``si`` scatter towards ``si.wi``."""

    context: SceneContext
    si: mi.SurfaceInteraction3f
    guide: Guide | None = None
    sharp_only: bool = False  # whether all samples go to the sharp part and to delta lobes
    medium: mi.MediumPtr = field(default_factory=vacuum)  # through which ``si`` was reached
    uncached: mi.Bool | bool = False  # where all light counts as sharp
    bounces_left: mi.Int32 | int = UNBOUNDED  # to the path, this one among them
    # Whether it samples traced transmission, as part of the sharp light. Targets leave that out.
    with_transmission: bool = False

    def __post_init__(self) -> None:
        self.threshold = dr.select(self.uncached, 0, lobe_threshold(self.context, self.si))
        self.glossy = is_glossy(self.context, self.si)
        self.in_medium = in_medium(self.context, self.si)

    def _eval_pdf(
        self, lobes: mi.BSDFContext, outgoing: mi.Vector3f, active: mi.Bool
    ) -> tuple[mi.Spectrum, mi.Float]:
        value, pdf = self.si.bsdf().eval_pdf(lobes, self.si, outgoing, active)
        if not self.context.features.media:
            return value, dr.detach(pdf)
        inside = self.in_medium & active
        return dr.select(inside, phase_value(self.medium, self.si, outgoing, inside), (value, pdf))

    def _sample(
        self, lobes: mi.BSDFContext, lobe: mi.Float, direction: mi.Point2f, active: mi.Bool
    ) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
        drawn = self.si.bsdf().sample(lobes, self.si, lobe, direction, active)
        if not self.context.features.media:
            return drawn
        inside = self.in_medium & active
        return dr.select(inside, phase_sample(self.medium, self.si, lobe, direction, inside), drawn)

    def _with_transmission(
        self, value: mi.Spectrum, sharp_value: mi.Spectrum, outgoing: mi.Vector3f, active: mi.Bool
    ) -> tuple[mi.Spectrum, mi.Spectrum]:
        """A BSDF's value and its sharp part, where ``outgoing`` is a traced transmission."""
        passes = has_traced_transmission(self.context, self.si) & active
        passes &= is_transmitted(self.si, outgoing)
        value = value & (~passes | self.with_transmission)
        return value, dr.select(passes, value, sharp_value)

    def _visibility(self, target: mi.Point3f, key: mi.UInt32, active: mi.Bool) -> mi.Spectrum:
        bounces_left = self.bounces_left - 1
        return visibility(self.context, self.si, self.medium, target, key, active, bounces_left)

    def pdf(self, direction: mi.Vector3f, bsdf_pdf: mi.Float) -> mi.Float:
        """q = (1 - s) p_BSDF + s V, the density of ``bounce`` off non-delta lobes."""
        if self.guide is None:
            return bsdf_pdf
        return dr.lerp(bsdf_pdf, self.guide.mixture.pdf(direction), self.guide.share)

    def direct_light(
        self, emitter_sample: mi.Point2f, active: mi.Bool, without_delta: mi.Bool | bool = False
    ) -> Parts:
        """Next-event estimation: w f E V / p, for one emitter sample of density p.

        w is the power heuristic. For the sharp share of a small light, it is 1.
        """
        return where(
            active, lambda: self._direct_light(emitter_sample, active, without_delta), Parts.black()
        )

    def delta_light(
        self, emitters: list[mi.Emitter], key: mi.UInt32, active: mi.Bool
    ) -> mi.Spectrum:
        """Σ f E V over point-like ``emitters``: their direct light, without noise."""
        si = self.si

        def light_of(emitter: mi.Emitter) -> mi.Spectrum:
            sample, light = emitter.sample_direction(si, mi.Point2f(0.5), active)
            light *= si.bsdf().eval(mi.BSDFContext(), si, si.to_local(sample.d), active)
            lit = active & (sample.pdf > 0) & (dr.max(light) > 0)
            return (light * self._visibility(sample.p, key, lit)) & lit

        return where(active, lambda: sum(map(light_of, emitters), mi.Spectrum(0)), mi.Spectrum(0))

    def _direct_light(
        self, emitter_sample: mi.Point2f, active: mi.Bool, without_delta: mi.Bool | bool
    ) -> Parts:
        context = self.context
        si = self.si
        sample, light = context.scene.sample_emitter_direction(si, emitter_sample, False, active)
        sample = dr.detach(sample)
        active = active & (sample.pdf > 0) & ~(sample.delta & without_delta)
        outgoing = si.to_local(sample.d)
        if self.sharp_only and not context.architecture.traces_lights():
            value, bsdf_pdf = self._eval_pdf(all_but_diffuse(), outgoing, active)
            sharp_value = value * sharp_lobe_share(self.threshold, bsdf_pdf)
            glossy_pdf = bsdf_pdf
        else:
            value, bsdf_pdf = self._eval_pdf(mi.BSDFContext(), outgoing, active)
            sharp_value, glossy_pdf = sharp_lobe(
                self.threshold, si, outgoing, (value, bsdf_pdf), active & self.glossy
            )

        value, sharp_value = self._with_transmission(value, sharp_value, outgoing, active)

        bounce_pdf = glossy_pdf if self.sharp_only else self.pdf(sample.d, bsdf_pdf)
        mis = dr.select(sample.delta, 1, power_heuristic(sample.pdf, bounce_pdf))
        emitter_pdf = dr.select(sample.delta, dr.inf, sample.pdf)
        sharp_share = sharp_light_share(context, sample.emitter, emitter_pdf, glossy_pdf)
        sharp = light * dr.lerp(mis * sharp_value, value, sharp_share)
        smooth = light * (1 - sharp_share) * mis * (value - sharp_value)

        if not dr.grad_enabled(light, value):  # a term of zero may still have a derivative
            active &= dr.max(sharp if self.sharp_only else smooth + sharp) != 0
        with dr.suspend_grad():
            passed = self._visibility(sample.p, shadow_key(emitter_sample), active)
        return Parts(masked(smooth * passed, passed > 0), masked(sharp * passed, passed > 0))

    def bounce(self, lobe: mi.Float, direction: mi.Point2f, active: mi.Bool) -> Bounce:
        """Sample a direction from the BSDF or from the guide, with the weight f cos / q."""
        nothing = Bounce.along(dr.zeros(mi.Ray3f), vacuum())
        nothing.weight = mi.Spectrum(0)
        nothing.sharp_weight = mi.Spectrum(0)
        nothing.null = mi.Bool(False)
        return where(active, lambda: self._bounce(lobe, direction, active), nothing)

    def only_null_lobe(self) -> mi.Bool:
        """Where the null lobe is the only one to trace, as on a diffuse ``mask``.

        It is then taken for certain. Sampling the BSDF would choose it at random, and add noise.
        """
        features = self.context.features
        flags = mi.BSDFFlags
        if not self.sharp_only or not features.transparent_shadows or features.sampled_shadows:
            return mi.Bool(False)
        others = flags.Glossy | flags.DeltaReflection | flags.DeltaTransmission
        return has_lobe(self.si, flags.Null) & ~has_lobe(self.si, others)

    def _bounce(self, lobe: mi.Float, direction_sample: mi.Point2f, active: mi.Bool) -> Bounce:
        si = self.si
        bsdf = self.si.bsdf()
        lobes = all_but_diffuse() if self.sharp_only else mi.BSDFContext()
        share = mi.Float(0) if self.guide is None else self.guide.share
        # One number makes this choice and is then reused, so the directions stay stratified.
        x, y = direction_sample
        guided = active & (x < share)
        reused = mi.Point2f((x - share) / (1 - share), y)
        sample, weight = self._sample(lobes, lobe, reused, active & ~guided)
        if self.sharp_only:
            null = active & self.only_null_lobe()
            straight = mi.BSDFSample3f(-si.wi)
            straight.pdf = mi.Float(1)
            straight.sampled_type = mi.UInt32(+mi.BSDFFlags.Null)
            sample = dr.select(null, straight, sample)
            weight = dr.select(null, bsdf.eval_null_transmission(si, null), weight)
        delta = mi.has_flag(sample.sampled_type, mi.BSDFFlags.Delta)
        outgoing = sample.wo
        value = weight * sample.pdf
        bsdf_pdf = sample.pdf

        if self.guide is not None:
            proposal = si.to_local(self.guide.mixture.sample(mi.Point2f(x / share, y)))
            proposal_value, proposal_pdf = bsdf.eval_pdf(lobes, si, proposal, guided)
            outgoing = dr.select(guided, proposal, outgoing)
            value = dr.select(guided, proposal_value, value)
            bsdf_pdf = dr.select(guided, proposal_pdf, bsdf_pdf)
        direction = si.to_world(outgoing)
        pdf = self.pdf(direction, bsdf_pdf)
        if self.guide is not None:
            weight = dr.select(delta, weight / (1 - share), (value / pdf) & (pdf > 0))

        if self.sharp_only:
            sharp_weight = weight * sharp_lobe_share(self.threshold, pdf)
            glossy_pdf = pdf
        else:
            smooth = active & ~delta & (pdf > 0)
            sharp_value, glossy_pdf = sharp_lobe(
                self.threshold, si, outgoing, (value, bsdf_pdf), smooth & self.glossy
            )
            sharp_weight = (sharp_value / pdf) & smooth

        weight, sharp_weight = self._with_transmission(weight, sharp_weight, outgoing, ~delta)

        return Bounce(
            ray=si.spawn_ray(direction),
            origin=mi.Interaction3f(si),
            weight=weight & active,
            sharp_weight=sharp_weight & active,
            pdf=pdf,
            glossy_pdf=glossy_pdf,
            eta=dr.select(sample.eta > 0, sample.eta, 1),
            delta=delta,
            null=mi.has_flag(sample.sampled_type, mi.BSDFFlags.Null),
            mis=~delta,
            from_surface=~self.in_medium,
            medium=medium_towards(self.context, si, direction, self.medium),
        )
