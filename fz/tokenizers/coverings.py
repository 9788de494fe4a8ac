"""Find the token sequences that spell a text, also those whose last token runs on past its end.

Where plain BPE has ` cat`, a tokenizer with phrases may have ` cat`, ` cat is` or ` cat,`. Together they stand for the
same event: the text goes on with this word. So a token may run past the end, if the end is also that of a *run* of
letters, digits, signs or white space. ` cats` is another word, and does not count.
"""

from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import regex

from fz.codec.instructions import RESERVED_CLASS
from fz.codec.unicode import UNSPACED, normalized
from fz.tokenizers.interface import TokenizerProtocol

# A character of a script without spaces is a run by itself, and an operator begins one.
_LETTER, _SIGN = rf"(?![{UNSPACED}])\p{{L}}", rf"[^\p{{L}}\p{{M}}\p{{N}}\s{RESERVED_CLASS}]"
_is_one_run = regex.compile(rf"(?s).\p{{M}}|(?:{_LETTER}|\p{{M}}){_LETTER}|\p{{N}}{{2}}|\s\s|{_SIGN}{{2}}").fullmatch
_MOST_CHARS = 128  # of the text within its last token


def is_within_run(before: str, after: str) -> bool:
    """Tell whether `after` goes on with the run that `before` ends in."""
    return _is_one_run(before[-1:] + after[:1]) is not None


class Covering(NamedTuple):
    """Some ids and then, unless `last` is None, any one of `last`."""

    ids: tuple[int, ...]
    last: np.ndarray | None = None


class CoveringFinder:
    """Finds the coverings of texts for one tokenizer."""

    def __init__(self, tokenizer: TokenizerProtocol) -> None:
        self._tokenizer, spelled = tokenizer, tokenizer.id_spellings()
        self._sorted = sorted((text, token) for token, text in spelled.items())
        self._longest = min(max(map(len, spelled.values())), _MOST_CHARS)
        self._running_on = lru_cache(maxsize=1 << 14)(self._find_running_on)

    def coverings(self, text: str, *, within_run: bool = False) -> list[Covering]:
        """Return the text's own ids, and then each start of it in its own ids with the tokens that cover the rest.

        No sequence is the start of another, so their probabilities add up. With `within_run` the last token may run
        on in any way.
        """
        tokenizer = self._tokenizer
        own = tuple(tokenizer.encode(normalized(text, nfc=tokenizer.normalize)))
        whole, found, count = self._spell(own), [Covering(own)], len(own)
        reach = _MOST_CHARS if tokenizer.has_open_ids and within_run else self._longest
        for start in range(len(whole) - 1, max(len(whole) - reach, 0) - 1, -1):
            if not len(last := self._running_on(whole[start:], within_run)):
                continue
            while count and len(self._spell(own[:count])) > start:
                count -= 1
            ids = own[:count]
            if self._spell(ids) != whole[:start]:
                ids = tuple(tokenizer.encode(tokenizer.codec.decode(whole[:start], errors="ignore")))
            if self._spell(ids) == whole[:start]:
                found.append(Covering(ids, last[last != own[-1]] if ids == own[:-1] else last))
        return found

    def _spell(self, ids: tuple[int, ...]) -> str:
        tokenizer = self._tokenizer
        return tokenizer.decode(ids, errors="ignore") if tokenizer.has_open_ids else tokenizer.stream(ids)

    def _find_running_on(self, rest: str, within_run: bool) -> np.ndarray:
        if self._tokenizer.has_open_ids and within_run:
            return self._tokenizer.candidates(rest, shorter=False)
        first, stop = (bisect_left(self._sorted, (rest + edge,)) for edge in ("\0", "\U0010ffff"))
        longer = self._sorted[first:stop]
        return np.array([token for text, token in longer if within_run or not is_within_run(rest, text[len(rest) :])])
