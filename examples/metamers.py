"""Two paints that match in daylight, and not under LEDs. Usage: python metamers.py [STEPS]

In RGB they would be one paint.
"""

import sys

import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityIntegrator

mi.set_variant("llvm_ad_spectral")
steps = int(sys.argv[1]) if sys.argv[1:] else 400
wavelengths = np.arange(360.0, 831, 2)


def spectrum(values):
    return {"type": "spectrum", "value": list(zip(wavelengths, values, strict=True))}


# Ripples that the eye cannot see in daylight: a wave, less its part that has a colour there.
place = mi.SurfaceInteraction3f()
place.wavelengths = mi.Spectrum(mi.Float(wavelengths))
daylight = np.array(mi.load_dict({"type": "d65"}).eval(place)[0])
eye = np.array(mi.cie1931_xyz(mi.Float(wavelengths)))
seen = eye * daylight
wave = np.cos(2 * np.pi * (wavelengths - 630) / 62)
ripples = wave - seen.T @ np.linalg.solve(seen @ seen.T, seen @ wave)
paints = {"white": 0.5 + 0 * ripples, "rippled": 0.5 + 0.4 * ripples / np.abs(ripples).max()}
peaks = np.exp(-(((wavelengths - np.array([[455], [535], [630]])) / 12) ** 2))
leds = np.linalg.solve(eye @ peaks.T, seen.sum(axis=1)) @ peaks  # as white as daylight

images = []
for lamp in (daylight, leds):
    parts = mi.cornell_box()
    parts["light"]["emitter"]["radiance"] = spectrum(20 * lamp)
    for box, paint in zip(("small-box", "large-box"), paints.values(), strict=True):
        parts[box]["bsdf"] = {"type": "diffuse", "reflectance": spectrum(paint)}
    parts["red"] = parts["green"] = parts["white"] = {"type": "diffuse", "reflectance": 0.7}
    integrator = NeuralRadiosityIntegrator(train_steps=steps)
    images.append(np.array(mi.render(mi.load_dict(parts), integrator=integrator, spp=16)))
mi.util.write_bitmap("metamers.png", np.hstack(images), write_async=False)
