"""What a solution's numbers mean. Light transport must agree with it to read them."""

from __future__ import annotations

from dataclasses import dataclass, field

from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import Channels

from .features import SceneFeatures


@dataclass(frozen=True)
class Representation:
    """Which light is stored and which is traced, and in which colour channels."""

    architecture: Architecture = field(default_factory=Architecture)
    features: SceneFeatures = field(default_factory=SceneFeatures)
    channels: Channels = field(default_factory=Channels)
    # A function that the user wrote needs Mitsuba's whole surface record in each query. Calls of
    # it cannot be replayed, since ``dr.freeze`` does not see its weights.
    user_defined: bool = False

    def same_kernels(self, other: Representation) -> bool:
        """Whether kernels that were recorded for one serve the other."""
        same_split = self.architecture == other.architecture and self.features == other.features
        return same_split and self.user_defined == other.user_defined
