"""Name what a token has in common with others: its word, its operators, how it begins and how it ends."""

import unicodedata

import regex

from fz.codec.instructions import RESERVED_CLASS

_OPERATORS = f"[{RESERVED_CLASS}]"
_SIGN = rf"[^\p{{L}}\p{{M}}{RESERVED_CLASS}]"
# A token is one piece or, if it is a phrase, several. Each is operators and then a word, signs or white space.
_PIECE = regex.compile(
    rf"(?P<operators>{_OPERATORS}*)"
    rf"(?:(?P<lead>{_SIGN}?)(?P<body>[\p{{L}}\p{{M}}]+)|(?P<lead> ?)(?P<body>(?:(?!\s){_SIGN})+\n*)|(?P<body>\s+))"
    rf"|(?P<operators>{_OPERATORS}+)"
)
_ACCENTS = regex.compile("[\u0300-\u036f]")
_BEGINNINGS, _ENDINGS = (4,), (2, 3)


def token_traits(spelling: str) -> set[str]:
    """Return the traits of the token that spells this part of an operator stream, or of plain text.

    A token's first piece matters when it is predicted, and its last when it is read, so the two are kept apart.
    """
    pieces = list(_PIECE.finditer(spelling))
    if not pieces:
        return set()
    first, last = _piece_traits(pieces[0]), _piece_traits(pieces[-1])
    return {f"first {trait}" for trait in first} | {f"last {trait}" for trait in last}


def _piece_traits(piece: "regex.Match[str]") -> list[str]:
    body = piece["body"] or ""
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", body.lower()))
    # Without a codec the capitals are in the text, and stand for the operators that would have made them.
    case = "upper" if body.isupper() and len(body) > 1 else "title" if body[:1].isupper() else ""
    traits = [f"word {bare}", f"form {piece['operators']}{case}", f"lead {piece['lead'] or ''}"]
    traits += [f"begins {bare[:length]}" for length in _BEGINNINGS if len(bare) >= length]
    traits += [f"ends {bare[-length:]}" for length in _ENDINGS if len(bare) >= length]
    return traits
