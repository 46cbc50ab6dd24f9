"""The package's one warning category."""

import warnings


class CQCWarning(UserWarning):
    """A result is doubtful; the message gives the figures and the remedy."""


def warn(message: str, stacklevel: int = 3) -> None:
    """Issue a `CQCWarning`, by default at the line that called the public function."""
    warnings.warn(message, CQCWarning, stacklevel=stacklevel)
