"""The one family of errors that a user can cause."""


class FzError(ValueError):
    """A mistake in input or settings. The message names the cause and the remedy."""
