"""Training: ``Trainer``, the ``RenderingEquation`` that it is made from, losses and metrics."""

from . import losses
from .metrics import image_errors
from .own_loop import RenderingEquation
from .trainer import Trainer

__all__ = ["RenderingEquation", "Trainer", "image_errors", "losses"]
