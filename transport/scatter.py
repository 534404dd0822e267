"""One bounce of light: emitter sampling and BSDF or guided sampling, combined by MIS."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.model import Parts

from .guiding import Guide
from .media import medium_towards, phase_sample, phase_value, vacuum
from .packets import where
from .samples import mix
from .shadows import transmittance
from .split import Split, all_but_diffuse, sharp_lobe, sharp_lobe_share
from .surface import has_lobe


def power_heuristic(pdf: mi.Float, other_pdf: mi.Float) -> mi.Float:
    weight = dr.rcp(1 + dr.square(other_pdf / pdf))
    return dr.select(dr.isfinite(weight), weight, 0)


def survival_probability(
    throughput: mi.Spectrum, eta: mi.Float, most: mi.Float | float = 0.95
) -> mi.Float:
    """Russian roulette as in Mitsuba's ``path``."""
    return dr.minimum(dr.max(throughput) * dr.square(eta), most)


@dataclass
class Bounce:
    """A sampled continuation of a path."""

    ray: mi.Ray3f
    origin: mi.Interaction3f
    weight: mi.Spectrum  # BSDF times cosine, over the density
    sharp_weight: mi.Spectrum  # the sharp lobes' part of it
    pdf: mi.Float
    glossy_pdf: mi.Float
    eta: mi.Float
    delta: mi.Bool
    null: mi.Bool
    rivalled: mi.Bool  # whether emitter sampling from the origin finds the same light
    medium: mi.MediumPtr

    @staticmethod
    def along(ray: mi.Ray3f, medium: mi.MediumPtr) -> Bounce:
        """The start of a path, which sees emitters as a mirror would."""
        origin, white, zero = dr.zeros(mi.Interaction3f), mi.Spectrum(1), mi.Float(0)
        flags = mi.Bool(True), mi.Bool(True), mi.Bool(False)
        return dr.copy(
            Bounce(mi.Ray3f(ray), origin, white, white, zero, zero, zero + 1, *flags, medium)
        )

    def after(self, earlier: Bounce, split: Split) -> Bounce:
        """This bounce, with the rival of the ``earlier`` one if shadow rays pass here too."""
        straight = self.null & split.handling.clear_shadows
        kept = {
            name: dr.select(straight, getattr(earlier, name), getattr(self, name))
            for name in ("origin", "pdf", "glossy_pdf", "rivalled")
        }
        return replace(self, **kept)


@dataclass
class Scatterer:
    """Samples the light that the surfaces or collisions ``si`` scatter towards ``si.wi``.

    With ``sharp_only``, all samples go to the sharp part and to delta lobes.
    """

    si: mi.SurfaceInteraction3f
    split: Split
    guide: Guide | None = None
    sharp_only: bool = False
    medium: mi.MediumPtr = field(default_factory=vacuum)  # through which ``si`` was reached
    uncached: mi.Bool | bool = False  # where all light counts as sharp

    def __post_init__(self) -> None:
        self.threshold = dr.select(self.uncached, 0, self.split.lobe_threshold(self.si))
        self.glossy = self.split.is_glossy(self.si)

    def _eval_pdf(
        self, context: mi.BSDFContext, outgoing: mi.Vector3f, active: mi.Bool
    ) -> tuple[mi.Spectrum, mi.Float]:
        value, pdf = self.si.bsdf().eval_pdf(context, self.si, outgoing, active)
        if not self.split.handling.media:
            return value, dr.detach(pdf)
        inside = self.split.in_medium(self.si) & active
        return dr.select(inside, phase_value(self.medium, self.si, outgoing, inside), (value, pdf))

    def _sample(
        self, context: mi.BSDFContext, lobe: mi.Float, direction: mi.Point2f, active: mi.Bool
    ) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
        drawn = self.si.bsdf().sample(context, self.si, lobe, direction, active)
        if not self.split.handling.media:
            return drawn
        inside = self.split.in_medium(self.si) & active
        return dr.select(inside, phase_sample(self.medium, self.si, lobe, direction, inside), drawn)

    def pdf(self, direction: mi.Vector3f, bsdf_pdf: mi.Float) -> mi.Float:
        """The density q with which ``bounce`` picks a direction of a smooth lobe."""
        if self.guide is None:
            return bsdf_pdf
        return dr.lerp(bsdf_pdf, self.guide.mixture.pdf(direction), self.guide.share)

    def direct_light(self, scene: mi.Scene, emitter_sample: mi.Point2f, active: mi.Bool) -> Parts:
        """Emitter sampling's share of the light that comes straight from emitters."""
        return where(
            active, lambda: self._direct_light(scene, emitter_sample, active), Parts.black()
        )

    def _direct_light(self, scene: mi.Scene, emitter_sample: mi.Point2f, active: mi.Bool) -> Parts:
        si = self.si
        sample, light = scene.sample_emitter_direction(si, emitter_sample, False, active)
        sample = dr.detach(sample)
        active = active & (sample.pdf > 0)
        outgoing = si.to_local(sample.d)
        if self.sharp_only and not self.split.traces_lights():
            value, bsdf_pdf = self._eval_pdf(all_but_diffuse(), outgoing, active)
            sharp_value, glossy_pdf = value * sharp_lobe_share(self.threshold, bsdf_pdf), bsdf_pdf
        else:
            value, bsdf_pdf = self._eval_pdf(mi.BSDFContext(), outgoing, active)
            sharp_value, glossy_pdf = sharp_lobe(
                self.threshold, si, outgoing, value, bsdf_pdf, active & self.glossy
            )

        bounce_pdf = glossy_pdf if self.sharp_only else self.pdf(sample.d, bsdf_pdf)
        mis = dr.select(sample.delta, 1, power_heuristic(sample.pdf, bounce_pdf))
        alone = self.split.light_share(
            scene, sample.emitter, dr.select(sample.delta, dr.inf, sample.pdf), glossy_pdf
        )
        sharp = light * dr.lerp(mis * sharp_value, value, alone)
        smooth = light * (1 - alone) * mis * (value - sharp_value)

        active &= dr.max(sharp if self.sharp_only else smooth + sharp) != 0
        key = mix(*(dr.reinterpret_array(mi.UInt32, number) for number in emitter_sample))
        with dr.suspend_grad():
            passed = transmittance(scene, self.split, si, self.medium, sample.p, key, active)
        return Parts((smooth * passed) & (passed > 0), (sharp * passed) & (passed > 0))

    def bounce(
        self, lobe_sample: mi.Float, direction_sample: mi.Point2f, active: mi.Bool
    ) -> Bounce:
        """Sample a direction from the BSDF or from the guide."""
        nothing = Bounce.along(dr.zeros(mi.Ray3f), vacuum())
        nothing.weight, nothing.sharp_weight = mi.Spectrum(0), mi.Spectrum(0)
        nothing.null = mi.Bool(False)
        return where(active, lambda: self._bounce(lobe_sample, direction_sample, active), nothing)

    def passes_veil(self) -> mi.Bool:
        """Where a matte veil has one lobe left to trace. ``mask`` would toss a coin for it."""
        handling, flags = self.split.handling, mi.BSDFFlags
        if not self.sharp_only or not handling.clear_shadows or handling.sampled_shadows:
            return mi.Bool(False)
        others = flags.Glossy | flags.DeltaReflection | flags.DeltaTransmission
        return has_lobe(self.si, flags.Null) & ~has_lobe(self.si, others)

    def _through_veil(self, active: mi.Bool) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
        straight = mi.BSDFSample3f(-self.si.wi)
        straight.pdf, straight.sampled_type = mi.Float(1), mi.UInt32(+mi.BSDFFlags.Null)
        return straight, self.si.bsdf().eval_null_transmission(self.si, active)

    def _bounce(
        self, lobe_sample: mi.Float, direction_sample: mi.Point2f, active: mi.Bool
    ) -> Bounce:
        si, bsdf = self.si, self.si.bsdf()
        context = all_but_diffuse() if self.sharp_only else mi.BSDFContext()
        share = mi.Float(0) if self.guide is None else self.guide.share
        guided = active & (lobe_sample < share)
        sample, weight = self._sample(
            context, (lobe_sample - share) / (1 - share), direction_sample, active & ~guided
        )
        if self.sharp_only:
            veil = active & self.passes_veil()
            sample, weight = dr.select(veil, self._through_veil(veil), (sample, weight))
        delta = mi.has_flag(sample.sampled_type, mi.BSDFFlags.Delta)
        outgoing, value, bsdf_pdf = sample.wo, weight * sample.pdf, sample.pdf

        if self.guide is not None:
            proposal = si.to_local(self.guide.mixture.sample(lobe_sample / share, direction_sample))
            proposed = bsdf.eval_pdf(context, si, proposal, guided)
            outgoing, value, bsdf_pdf = dr.select(
                guided, (proposal, *proposed), (outgoing, value, bsdf_pdf)
            )
        direction = si.to_world(outgoing)
        pdf = self.pdf(direction, bsdf_pdf)
        if self.guide is not None:
            weight = dr.select(delta, weight / (1 - share), (value / pdf) & (pdf > 0))

        if self.sharp_only:
            sharp_weight, glossy_pdf = weight * sharp_lobe_share(self.threshold, pdf), pdf
        else:
            smooth = active & ~delta & (pdf > 0)
            sharp_value, glossy_pdf = sharp_lobe(
                self.threshold, si, outgoing, value, bsdf_pdf, smooth & self.glossy
            )
            sharp_weight = (sharp_value / pdf) & smooth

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
            rivalled=~delta,
            medium=medium_towards(self.split, si, direction, self.medium),
        )


def specular_bounce(
    split: Split,
    si: mi.SurfaceInteraction3f,
    earlier: Bounce,
    lobe_sample: mi.Float,
    direction_sample: mi.Point2f,
    uncached: mi.Bool,
) -> Bounce:
    """A bounce off mirrors, glass and cut-outs alone. Other BSDFs then compile to nothing."""

    def draw(context: mi.BSDFContext, active: mi.Bool) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
        return si.bsdf().sample(context, si, lobe_sample, direction_sample, active)

    only_delta = mi.BSDFContext()
    only_delta.type_mask = int(mi.BSDFFlags.Delta)
    sample, weight = draw(only_delta, has_lobe(si, mi.BSDFFlags.Delta) & ~uncached)
    weight &= mi.has_flag(sample.sampled_type, mi.BSDFFlags.Delta)
    if split.handling.traced_glass:
        sample, weight = where(uncached, lambda: draw(mi.BSDFContext(), uncached), (sample, weight))
    direction = si.to_world(sample.wo)
    medium = medium_towards(split, si, direction, earlier.medium)
    bounce = Bounce.along(si.spawn_ray(direction), medium)
    bounce.weight, bounce.eta = weight, dr.select(sample.eta > 0, sample.eta, 1)
    bounce.null = mi.has_flag(sample.sampled_type, mi.BSDFFlags.Null)
    return bounce.after(earlier, split)


def emitted(
    scene: mi.Scene, si: mi.SurfaceInteraction3f, split: Split, bounce: Bounce
) -> mi.Spectrum:
    """Emission that ``bounce`` found at ``si``, less the share that emitter sampling counts."""
    emitter = si.emitter(scene)

    def weighted_emission() -> mi.Spectrum:
        sample = mi.DirectionSample3f(scene, si, bounce.origin)
        emitter_pdf = dr.detach(scene.pdf_emitter_direction(bounce.origin, sample, bounce.rivalled))
        alone = split.light_share(scene, emitter, emitter_pdf, bounce.glossy_pdf)
        mis = (1 - alone) * power_heuristic(bounce.pdf, emitter_pdf)
        return emitter.eval(si) * dr.select(bounce.rivalled, mis, 1)

    return where(emitter != None, weighted_emission, mi.Spectrum(0))  # noqa: E711
