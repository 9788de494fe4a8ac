"""Change the case or the accents of a place, to see what a model makes of text that it is not used to."""

from collections.abc import Callable

from fz.accents import without_accents
from fz.eval.rules import VARIANTS
from fz.places import Place

_CHANGES: dict[str, Callable[[str], str]] = dict(zip(VARIANTS, (str.upper, str.lower, without_accents), strict=True))


def changed(place: Place, variant: str) -> Place:
    """Return `place` as it would be if its whole document had the change that `variant` names."""
    change = _CHANGES[variant]
    return Place(change(place), **vars(place) | {"before": change(place.before), "after": change(place.after)})
