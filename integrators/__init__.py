"""Neural radiosity for Mitsuba 3. Importing this package registers the integrator."""

from neural_radiosity.animation.flythrough import flythrough
from neural_radiosity.base.errors import NeuralRadiosityError, NeuralRadiosityWarning
from neural_radiosity.cache.radiance_cache import RadianceCache

from . import plugin as _plugin
from .plugin import NeuralRadiosityIntegrator

__all__ = [
    "NeuralRadiosityError",
    "NeuralRadiosityIntegrator",
    "NeuralRadiosityWarning",
    "RadianceCache",
    "flythrough",
]
__version__ = "0.1.0"

_plugin.register()
