"""Training: ``Trainer``, the ``RenderingEquation`` that it is made from, and ``losses``."""

from . import losses
from .equation import RenderingEquation
from .trainer import Trainer

__all__ = ["RenderingEquation", "Trainer", "losses"]
