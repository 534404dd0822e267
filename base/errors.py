"""What the package raises and warns with."""

import warnings


class NeuralRadiosityError(RuntimeError):
    """A fault that the user can mend. The message names the cause and the fix."""


class NeuralRadiosityWarning(UserWarning):
    """The work goes on, but the picture may not be what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, NeuralRadiosityWarning, stacklevel=2)
