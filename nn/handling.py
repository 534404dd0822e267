"""What a cache does beyond opaque surfaces, and so which light its networks hold."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Handling:
    """Chosen by the scene. Whatever is off is left out of the kernels."""

    # Shadow rays pass thin panes, cut-outs and the bounds of media.
    clear_shadows: bool = False
    # They sample those surfaces, since some do not report how much they let through.
    sampled_shadows: bool = False
    # Rough glass and polished metal are traced like smooth ones, and are not cached.
    traced_glass: bool = False
    # The caustics of point lights, suns and lamps below this area are left to photons. 0: none are.
    small_lamp_area: float = 0.0
    media: bool = False
    haze: bool = False  # some medium scatters, so frames take a sample of it along every ray
    directed_media: bool = False  # some phase function is not isotropic
    # The emitters' sampling weights decided which light is sharp, as up to format 3.
    weighted_lights: bool = False
