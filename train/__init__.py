"""Training: ``Trainer``, the ``RenderingEquation`` that it is made from, losses and metrics."""

from . import losses
from .equation import RenderingEquation
from .metrics import image_errors
from .trainer import Trainer

__all__ = ["RenderingEquation", "Trainer", "image_errors", "losses"]
