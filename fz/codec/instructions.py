"""The instruction set (section 3 of the paper).

The encoder, the decoder, the decoding constraint, `fz explain` and the reference page all follow from
`OPERATORS`. Stored tokenizers depend on each row, so a code point never changes its meaning.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import NamedTuple

from fz.codec.unicode import add_capital, add_mark
from fz.errors import FzError

RESERVED = range(0xE000, 0xF000)  # parameters, then operators
RESERVED_CLASS = "\ue000-\uefff"  # the same, for use inside a regular expression's brackets
NUM_VALUES = 256
MAX_PIECE_CHARS = NUM_VALUES - 1
MIN_COPIES = 3
PLACEHOLDER = "\ufffd"  # stands in the base where ESCAPE restores a reserved character


class Scope(Enum):
    """What part of the base an operator acts on."""

    CHARACTER = "the character at its first parameter"
    INITIAL = "the word's first letter"
    WORD = "each letter of the word"
    SPAN = "a span that it repeats"
    PIECE = "the first piece of the split, which a user's rule rewrites after all other operators"
    NOTHING = "it only ends the base before it"


class Parameter(NamedTuple):
    """One numeric argument: a position in the base, or else a plain value."""

    name: str
    values: range
    is_position: bool = False


@dataclass(frozen=True, eq=False)
class Operator:
    """One row of the instruction set.

    `effect` maps a base character, and the values that are no position, to the original character. It gives
    None where the operator does not apply. `flag` is the `Codec` field that turns the operator on; None means
    that any codec with operators has it.
    """

    name: str
    char: str
    flag: str | None
    scope: Scope
    parameters: tuple[Parameter, ...]
    summary: str
    effect: Callable[..., str | None] = str

    def __call__(self, *arguments: int) -> "Instruction":
        return Instruction(self, arguments)


class Instruction(NamedTuple):
    """An operator with its arguments."""

    operator: Operator
    arguments: tuple[int, ...]

    def encode(self) -> str:
        """Return the code points that spell this instruction."""
        return self.operator.char + "".join([chr(RESERVED.start + value) for value in self.arguments])

    def span(self) -> tuple[int, int]:
        """Return the half-open range of the base that a repeat copies."""
        start = self.arguments[0]
        return start, self.arguments[1] if self.operator.parameters[1].is_position else start + 1

    def __str__(self) -> str:
        arguments = f"({', '.join(map(str, self.arguments))})" if self.operator.parameters else ""
        return self.operator.name + arguments


def word_start(base: str) -> int:
    """Return where the word of `base` begins: a piece may have one other character before its letters."""
    return 0 if base[:1].isalpha() else 1


def _unescape(char: str, high: int, low: int) -> str | None:
    return chr(RESERVED.start + high * NUM_VALUES + low) if char == PLACEHOLDER else None


_POSITION = Parameter("pos", range(NUM_VALUES), is_position=True)
_COUNT = Parameter("count", range(1, NUM_VALUES))
_MARKS = {
    "TILDE": "\u0303",
    "ACUTE": "\u0301",
    "GRAVE": "\u0300",
    "CIRCUMFLEX": "\u0302",
    "DIAERESIS": "\u0308",
    "MACRON": "\u0304",
    "DOT_ABOVE": "\u0307",
    "RING_ABOVE": "\u030a",
    "DOUBLE_ACUTE": "\u030b",
    "CARON": "\u030c",
    "COMMA_BELOW": "\u0326",
    "CEDILLA": "\u0327",
    "OGONEK": "\u0328",
}

# fmt: off
CAPITALIZE = Operator(
    "CAPITALIZE", "\ue100", "capitalize", Scope.CHARACTER, (_POSITION,),
    "Make the letter at `pos` a capital.", add_capital,
)
DIACRITICS = {
    mark: Operator(
        name, chr(0xE101 + index), "serialize", Scope.CHARACTER, (_POSITION,),
        f"Put U+{ord(mark):04X} on the letter at `pos`.", partial(add_mark, mark=mark),
    )
    for index, (name, mark) in enumerate(_MARKS.items())
}
REPEAT = Operator(
    "REPEAT", "\ue200", "repeat", Scope.SPAN, (_POSITION, _COUNT),
    "Write the character at `pos` `count` times.",
)
MULTIREPEAT = Operator(
    "MULTIREPEAT", "\ue201", "repeat", Scope.SPAN,
    (_POSITION._replace(name="start"), _POSITION._replace(name="end"), _COUNT),
    "Write the characters from `start` up to `end` `count` times.",
)
ESCAPE = Operator(
    "ESCAPE", "\ue400", None, Scope.CHARACTER,
    (_POSITION, Parameter("high", range(len(RESERVED) // NUM_VALUES)), Parameter("low", range(NUM_VALUES))),
    "Turn the U+FFFD at `pos` into U+E000 + 256 × `high` + `low`.", _unescape,
)
TITLE = Operator(
    "TITLE", "\ue410", "word_case", Scope.INITIAL, (),
    "Make the word's first letter a capital.", add_capital,
)
UPPER = Operator(
    "UPPER", "\ue411", "word_case", Scope.WORD, (),
    "Make the word's letters capitals, up to the first character that cannot be one.", add_capital,
)
END = Operator(
    "END", "\ue4ff", "rules", Scope.NOTHING, (),
    "End the base of a rule, or of UPPER, where it would run on into the next piece.",
)
# fmt: on

OPERATORS = {
    operator.char: operator
    for operator in (CAPITALIZE, *DIACRITICS.values(), REPEAT, MULTIREPEAT, ESCAPE, TITLE, UPPER)
}
PARAMETER_CHARS = "".join(map(chr, RESERVED[:NUM_VALUES]))


def parse_operators(names: str | Iterable[str], further: Iterable[Operator] = ()) -> frozenset[Operator]:
    """Return the operators with these names, given as a list or with commas between them, or `all`.

    `further` are those of a codec, whose rules are in no table.
    """
    known = {operator.name: operator for operator in (*OPERATORS.values(), *further)}
    wanted = ",".join([names] if isinstance(names, str) else names).upper().replace(",", " ").split()
    if unknown := [name for name in wanted if name not in known and name != "ALL"]:
        raise FzError(f"Unknown operator {unknown[0]!r}. Give `all`, or some of: {', '.join(known)}.")
    return frozenset(known.values() if "ALL" in wanted else map(known.__getitem__, wanted))
