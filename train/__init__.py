"""Training: ``Trainer``, and the estimators in ``losses``."""

from . import losses
from .trainer import Trainer

__all__ = ["Trainer", "losses"]
