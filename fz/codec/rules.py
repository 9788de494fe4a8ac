"""A user's own operators and split. Both are patterns of the `regex` package, so they are data and run no code."""

import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, pairwise
from typing import Any, TypeVar

import regex

from fz.codec.instructions import END, MAX_PIECE_CHARS, OPERATORS, Operator, Scope
from fz.errors import FzError

_T = TypeVar("_T")

_NAME = re.compile(r"[A-Z][A-Z0-9_]{0,31}")
_FIRST_CHAR, _MAX_RULES = 0xE500, 64
_MAX_PATTERN_CHARS, _MAX_COPIES = 2_000, 100_000
_SECONDS, _SECONDS_PER_CHAR = 1.0, 2e-5  # of the processor; a usual pattern takes under a hundredth of that
_PROBES = [unit * (MAX_PIECE_CHARS // len(unit) - 1) + end for unit in ("a", "A", "1", " ", "-", "a ") for end in "!\0"]
_GROUPS_AND_COUNTS = re.compile(r"\\.|\[(?:\\.|[^\]])+\]|(\()|(\))|\{(\d+)(?:,\d*)?\}", re.DOTALL)
_EXAMPLE = r"""{name: PLURAL, encode: ['^( ?\p{Ll}{3,})s$', '\1'], decode: ['^(.+)$', '\1s']}"""


@dataclass(frozen=True)
class Rule:
    """An operator without parameters. `encode` and `decode` are each a pattern and its replacement."""

    name: str
    encode: tuple[str, str]
    decode: tuple[str, str]

    def apply(self, piece: str) -> str:
        """Return what `encode` makes of a piece."""
        return self._rewrite(self.encode, piece)

    def undo(self, base: str) -> str:
        """Return what `decode` makes of a base. One that does not match stays as it is."""
        return self._rewrite(self.decode, base)

    def _rewrite(self, change: tuple[str, str], text: str) -> str:
        try:
            return _tried_twice(lambda: _compiled(change[0]).sub(change[1], text, timeout=_SECONDS))
        except TimeoutError:
            raise _too_slow(f"The rule {self.name}", change[0], text) from None


def read_rules(entries: Any) -> tuple[Rule, ...]:
    """Return the rules that the codec flag `rules` lists, and refuse one that cannot work."""
    if not isinstance(entries, list | tuple) or len(entries) > _MAX_RULES:
        raise FzError(f"The codec flag rules must be a list of up to {_MAX_RULES} rules, such as [{_EXAMPLE}].")
    rules = tuple(map(_read_rule, entries))
    names = [*(operator.name for operator in (*OPERATORS.values(), END)), "ALL"]
    for rule in rules:
        if rule.name in names:
            raise FzError(f"The name {rule.name} is taken. Give the rule another.")
        names.append(rule.name)
    return rules


def rule_operators(rules: Sequence[Rule]) -> list[Operator]:
    """Return the operator of each rule. Its code point follows from its place in the list."""
    return [
        Operator(rule.name, chr(_FIRST_CHAR + index), "rules", Scope.PIECE, (), "", rule.undo)
        for index, rule in enumerate(rules)
    ]


def split_by(pattern: str, text: str) -> Iterator[str]:
    """Return the matches of `pattern` and the text between them, which together are `text`."""
    ends = array("q")

    def find_ends() -> None:  # all at once, or the caller's time would count as the pattern's
        ends[:] = array("q", [0])
        for match in _compiled(pattern).finditer(text, timeout=_SECONDS + _SECONDS_PER_CHAR * len(text)):
            start, end = match.span()
            if ends[-1] <= start < end:
                ends.extend((start, end))

    try:
        _tried_twice(find_ends)
    except TimeoutError:
        raise _too_slow("The codec's split", pattern, text[ends[-1] :]) from None
    return (text[start:end] for start, end in pairwise(chain(ends, [len(text)])) if start < end)


@lru_cache(maxsize=256)
def check_split(pattern: str) -> None:
    """Refuse a pattern that cannot split a text."""
    _check_pattern(pattern, "The codec's split")
    for probe in _PROBES:
        split_by(pattern, probe)


def _read_rule(entry: Any) -> Rule:
    fields = vars(entry) if isinstance(entry, Rule) else entry
    if not isinstance(fields, Mapping) or set(fields) != {"name", "encode", "decode"}:
        raise FzError(f"A rule has a name, encode and decode, as in {_EXAMPLE}. One is {entry!r}.")
    if not isinstance(name := fields["name"], str) or not _NAME.fullmatch(name):
        raise FzError(f"A rule's name is up to 32 capitals, digits and _, such as PLURAL, not {name!r}.")
    for key in ("encode", "decode"):
        if not isinstance(fields[key], list | tuple) or [type(part) for part in fields[key]] != [str, str]:
            raise FzError(f"The {key} of the rule {name} must be a pattern and its replacement, each in quotes.")
    return _checked(Rule(name, tuple(fields["encode"]), tuple(fields["decode"])))


@lru_cache(maxsize=256)
def _checked(rule: Rule) -> Rule:
    for pattern, replacement in (rule.encode, rule.decode):
        _check_pattern(pattern, f"The rule {rule.name}")
        compiled = _compiled(pattern)
        names = {number: f"?P<{name}>" for name, number in compiled.groupindex.items()}
        same_groups = "".join(f"({names.get(number, '')})" for number in range(1, compiled.groups + 1))
        try:  # a replacement is read only when its pattern matches
            if len(regex.sub(same_groups, replacement, "").encode()) > _MAX_PATTERN_CHARS:
                raise ValueError("it is too long")
        except (regex.error, IndexError, ValueError) as error:
            raise FzError(f"The rule {rule.name} cannot write {replacement[:80]!a}: {error}. Correct it.") from error
    for probe in _PROBES:
        rule.apply(probe)
        rule.undo(probe)
    return rule


def _check_pattern(pattern: str, what: str) -> None:
    if len(pattern) > _MAX_PATTERN_CHARS or _most_copies(pattern) > _MAX_COPIES:
        raise FzError(
            f"{what} has a pattern of over {_MAX_PATTERN_CHARS:,} characters, or with over {_MAX_COPIES:,} copies "
            "of one part. Shorten it."
        )
    try:
        _compiled(pattern)
    except (regex.error, RecursionError, ValueError, KeyError) as error:
        raise FzError(f"{what} has the pattern {pattern!r}, which is not valid: {error}. Correct it.") from error


def _most_copies(pattern: str) -> int:
    """Return the largest product of nested counts, since compiling writes the copies out and has no time limit."""
    levels, last = [1], 1
    for part in _GROUPS_AND_COUNTS.finditer(pattern):
        opens, closes, count = part.groups()
        if opens:
            levels.append(1)
        follows_group = pattern[part.start() - 1 : part.start()] in ")}"
        last = levels.pop() if closes and len(levels) > 1 else (last if follows_group else 1) * int(count or 1)
        last = 1 if opens else last
        levels[-1] = max(levels[-1], last)
    return max(levels)


@lru_cache(maxsize=256)
def _compiled(pattern: str) -> "regex.Pattern[str]":
    return regex.compile(pattern)


def _tried_twice(match: Callable[[], _T]) -> _T:
    """Time out only if it happens again: `regex` counts the whole process's time, with a collection of garbage."""
    try:
        return match()
    except TimeoutError:
        return match()


def _too_slow(what: str, pattern: str, text: str) -> FzError:
    return FzError(
        f"{what} takes too long: its pattern {pattern!r} has not finished on text that begins {text[:20]!r}. "
        "Write it so that it need not backtrack, as with ++ for + or a limit on each repeat."
    )
