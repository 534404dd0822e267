"""The unit of a scene's light, and the standard sky of daylight studies."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError

PEAK_EFFICACY = 683.0  # lm/W at 555 nm, by the definition of the candela
RADIANCE_EFFICACY = 179.0  # lm/W, the convention of Radiance for RGB values
PHYSICAL_PLUGINS = ("sunsky", "timed_sunsky", "blackbody", "regular", "irregular")
EMITTED = ("radiance", "intensity", "irradiance")  # the properties that hold an emitter's light
SKY_ROWS = 512


@dataclass(frozen=True)
class Unit:
    """``factor`` times the luminance of an irradiance is a reading."""

    factor: float
    name: str

    @staticmethod
    def of_efficacy(efficacy: float) -> Unit:
        return Unit(efficacy, f"lux, at {efficacy:g} lm/W")


def _is_physical(description: mi.parser.ParserState, props: mi.Properties) -> bool:
    """Whether an emitter's light is a spectrum in W/(m² sr nm), and not a colour or a number."""
    if props.plugin_name() in PHYSICAL_PLUGINS:
        return True
    for name in filter(props.__contains__, EMITTED):
        if props.type(name) == mi.Properties.Type.ResolvedReference:
            return _is_physical(description, description.nodes[props[name].index()].props)
        if props.type(name) == mi.Properties.Type.Spectrum:
            return not props[name].is_uniform()
    return False


def lux_unit(description: mi.parser.ParserState) -> Unit:
    """The one that the scene's emitters imply."""
    emitters = [node.props for node in description.nodes if node.type == mi.ObjectType.Emitter]
    kinds = {_is_physical(description, props) for props in emitters}
    # Mitsuba divides a spectrum's luminance by the integral of the eye's response.
    physical = PEAK_EFFICACY / mi.MI_CIE_Y_NORMALIZATION
    if len(kinds) > 1:
        raise NeuralRadiosityError(
            "Some emitters are spectra in W/(m² sr nm), and others are colours, so the unit is "
            f"not known. Give --efficacy: {physical:.0f} for the former, or "
            f"{RADIANCE_EFFICACY:g} for the convention of Radiance."
        )
    if True in kinds:
        return Unit(physical, "lux, from spectra in W/(m² sr nm)")
    return Unit.of_efficacy(RADIANCE_EFFICACY)


def _overcast_sky(up: int) -> mi.Properties:
    """L = L_zenith (1 + 2 sin(elevation)) / 3 (CIE S 011), with an irradiance of 1 in the open."""
    sine = np.cos(np.linspace(0, np.pi, SKY_ROWS))
    zenith = 9 / (7 * np.pi)
    radiance = np.where(sine > 0, zenith * (1 + 2 * sine) / 3, 0)
    props = mi.Properties("envmap")
    props["bitmap"] = mi.Bitmap(np.float32(np.tile(radiance[:, None, None], (1, 4, 3))))
    # The map's zenith is its y axis.
    axes = np.roll(np.eye(3), up - 1, axis=0)
    props["to_world"] = mi.ScalarTransform4f().look_at([0, 0, 0], axes[:, 2], axes[:, 1])
    return props


def put_under_overcast_sky(description: mi.parser.ParserState, up: int) -> None:
    """Replace all emitters by the CIE overcast sky, whose zenith is on the axis ``up``."""
    nodes = description.nodes
    for node in nodes:
        for name, value in node.props.items():
            is_reference = isinstance(value, mi.Properties.ResolvedReference)
            if is_reference and nodes[value.index()].type == mi.ObjectType.Emitter:
                del node.props[name]
    sky = mi.parser.SceneNode()
    sky.type = mi.ObjectType.Emitter
    sky.props = _overcast_sky(up)
    nodes.append(sky)
    nodes[0].props["overcast_sky"] = mi.Properties.ResolvedReference(len(nodes) - 1)
