"""The one family of errors that a user can cause."""

from collections.abc import Collection


class FzError(ValueError):
    """A mistake in input or settings. The message names the cause and the remedy."""


class DivergedError(FzError):
    """The loss or the weights are no longer finite."""


def require_at_least(minimum: float, settings: object, *names: str) -> None:
    """Refuse each named attribute of `settings` that is set and is below `minimum`, or is not finite."""
    for name in names:
        value = getattr(settings, name)
        if value is not None and not minimum <= value < float("inf"):
            raise FzError(f"{name} must be at least {minimum}, not {value}.")


def require_one_of(settings: object, name: str, choices: Collection[str]) -> None:
    """Refuse the attribute `name` of `settings` unless it is one of `choices`."""
    if (value := getattr(settings, name)) not in choices:
        raise FzError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
