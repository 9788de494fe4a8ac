"""The codec: a lossless map between text and an operator stream."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from functools import cache, cached_property, lru_cache
from typing import Any, Literal

from fz.codec.decoder import decode_stream
from fz.codec.encoder import factor, small_word_test
from fz.codec.instructions import OPERATORS, Instruction, Operator
from fz.codec.split import cut, llama_split
from fz.errors import FzError

_PHRASES = {"join_marks": True, "phrases": 0.15, "phrase_tokens": 5}  # docs/results.md has the candidates
PRESETS: dict[str, dict[str, Any]] = {
    "baseline": {"capitalize": False, "serialize": False, "repeat": False},
    "paper": {},
    "fused": {"split_operators": False},
    "compact": {"word_case": True, "split_case": True, "split_operators": False},
    "hybrid": {"word_case": True, "split_case": True, "fuse_top": 2000, "fuse_shorter": True},
    "phrases": {"capitalize": False, "serialize": False, "repeat": False, **_PHRASES},
    "dense": {
        "word_case": True,
        "split_case": True,
        "fuse_top": 2000,
        "fuse_shorter": True,
        "choose_operators": True,
        **_PHRASES,
    },
}
# Release 0.1 lacks these. They are stored only where they are set, so that its records and hashes stay valid.
LATER_FLAGS = ("choose_operators", "join_marks", "phrases", "phrase_tokens")
_MAX_PHRASE_SHARE = 0.9
_spell = lru_cache(maxsize=1 << 12)(Instruction.encode)
_VISIBLE = str.maketrans({" ": "␣", "\n": r"\n", "\r": r"\r", "\t": r"\t"})


@dataclass(frozen=True, kw_only=True)
class Codec:
    """Turns casing, diacritics and repetition into operator prefixes: `decode(encode(s)) == s` for any `str`.

    Args:
        capitalize: Replace each capital by CAPITALIZE and its small letter.
        serialize: Replace 13 diacritics by their operators.
        repeat: Collapse three or more copies into REPEAT or MULTIREPEAT.
        split_operators: Keep BPE from merging an instruction with its base.
        word_case: Use one TITLE for a capitalised word, and one UPPER for a word in capitals.
        split_case: Cut words at case boundaries, as in get|HTTP|Response.
        fuse_top: With `split_operators`, leave this many of the most frequent transformed forms fused.
        fuse_shorter: With `fuse_top`, fuse any other form too if the learned merges then give fewer tokens.
        choose_operators: With `word_case`, let a tokenizer keep `capitalize`, `serialize` and `repeat` only if
            they shorten its training text, and raise `fuse_top` where many forms would stand apart.
        join_marks: Keep combining marks, such as the vowel signs of Indic scripts, in their word.
        phrases: The share of a tokenizer's vocabulary that goes to tokens which may span words.
        phrase_tokens: With `phrases`, the most ordinary tokens that one phrase may hold.
    """

    capitalize: bool = True
    serialize: bool = True
    repeat: bool = True
    split_operators: bool = True
    word_case: bool = False
    split_case: bool = False
    fuse_top: int = 0
    fuse_shorter: bool = False
    choose_operators: bool = False
    join_marks: bool = False
    phrases: float = 0.0
    phrase_tokens: int = 7

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            _check_flag(name, value)
        if self.fuse_top and not self.split_operators:
            raise FzError("fuse_top needs split_operators: without it every form is fused already.")
        if self.fuse_shorter and not self.fuse_top:
            raise FzError("fuse_shorter needs fuse_top: it reuses the merges that those forms teach.")
        if self.choose_operators and not self.word_case:
            raise FzError("choose_operators needs word_case: it chooses which operators to use beside those.")
        if self.phrase_tokens != Codec.phrase_tokens and not self.phrases:
            raise FzError("phrase_tokens needs phrases: give those a share of the vocabulary, such as 0.2.")

    @classmethod
    def preset(cls, name: str) -> "Codec":
        """Return the codec called `baseline`, `paper`, `fused`, `compact`, `hybrid`, `phrases` or `dense`."""
        if not isinstance(name, str) or name not in PRESETS:
            raise FzError(f"Unknown codec preset {name!r}. Choose from: {', '.join(PRESETS)}.")
        return cls(**PRESETS[name])

    @classmethod
    def parse(cls, setting: "str | Mapping[str, Any] | Codec") -> "Codec":
        """Return the codec that a config gives as a preset's name or as a mapping of flags."""
        if isinstance(setting, Codec):
            return setting
        if not isinstance(setting, Mapping):
            return cls.preset(setting)
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in setting if name not in known]:
            raise FzError(f"Unknown codec flag {unknown[0]!r}. Choose from: {', '.join(known)}.")
        return cls(**setting)

    @property
    def name(self) -> str:
        """The preset that has these flags, or else `custom`."""
        return next((name for name in PRESETS if self.preset(name) == self), "custom")

    def encode(self, text: str) -> str:
        """Return the operator stream of `text`."""

        @cache
        def encode_match(match: str) -> str:
            return "".join([part for _, parts in parts_of(self, match) for part in parts])

        return "".join(map(encode_match, llama_split(text, self.join_marks)))

    def decode(self, stream: str, errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `stream`. If it is malformed, raise `MalformedStreamError` or ignore the fault."""
        if errors not in ("strict", "ignore"):
            raise FzError(f"errors must be 'strict' or 'ignore', not {errors!r}.")
        return decode_stream(stream, strict=errors == "strict") if self._operators else stream

    def explain(self, text: str) -> list[str]:
        """Return a line for each piece of `text`, such as `ACUTE(1) CAPITALIZE(0) hello`. `␣` is a space."""
        matches = llama_split(text, self.join_marks)
        factored = [self._factor(piece) for match in matches for piece in self._cut(match)]
        return [" ".join([*map(str, prefix), visible(base)]) for prefix, base in factored]

    @cached_property
    def _operators(self) -> tuple[Operator, ...]:
        """The operators in use. A codec with none leaves all text as it is, private-use characters too."""
        used = tuple(op for op in OPERATORS.values() if op.flag is None or getattr(self, op.flag))
        return used if any(operator.flag for operator in used) else ()

    @cached_property
    def _is_small_word(self) -> Callable[[str], object]:
        return small_word_test(serialize=self.serialize, repeat=self.repeat)

    def _cut(self, match: str) -> list[str]:
        return cut(match, split_case=self.split_case)

    def _factor(self, piece: str) -> tuple[list[Instruction], str]:
        if not self._operators:
            return [], piece
        return factor(
            piece, capitalize=self.capitalize, serialize=self.serialize, repeat=self.repeat, word_case=self.word_case
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.parse, (asdict(self),)


def _check_flag(name: str, value: object) -> None:
    if name == "phrases":
        kind = f"a share from 0 to {_MAX_PHRASE_SHARE}"
        is_valid = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= _MAX_PHRASE_SHARE
    elif name in ("fuse_top", "phrase_tokens"):
        least = 0 if name == "fuse_top" else 2
        kind, is_valid = f"a whole number from {least}", type(value) is int and value >= least
    else:
        kind, is_valid = "true or false", type(value) is bool
    if not is_valid:
        raise FzError(f"The codec flag {name} must be {kind}, not {value!r}.")


def visible(text: str) -> str:
    """Return `text` on one line, with `␣` for a space."""
    return text.translate(_VISIBLE)


def codec_flags(codec: Codec) -> dict[str, Any]:
    """Return the flags as they are stored and hashed."""
    flags = asdict(codec)
    return {name: value for name, value in flags.items() if name not in LATER_FLAGS or value != getattr(Codec, name)}


def codec_setting(codec: Codec) -> str | dict[str, Any]:
    """Invert `Codec.parse`: return the preset's name, or else the flags."""
    return codec_flags(codec) if codec.name == "custom" else codec.name


def operators_of(codec: Codec) -> tuple[Operator, ...]:
    """Return the operators that `codec` can emit."""
    return codec._operators


def is_plain_bpe(codec: Codec) -> bool:
    """Tell whether a tokenizer's merges alone give its ids, with no split: so it is with phrases and no operators."""
    return bool(codec.phrases) and not codec._operators


def parts_of(codec: Codec, match: str) -> list[tuple[str, list[str]]]:
    """Return each piece of one match with its stream in parts: each instruction, and then the base."""
    if codec._is_small_word(match):
        return [(match, [match])]
    pieces = []
    for piece in codec._cut(match):
        prefix, base = codec._factor(piece)
        pieces.append((piece, [*map(_spell, prefix), base]))
    return pieces


def stands_alone(codec: Codec, piece: str, fused: frozenset[str]) -> bool:
    """Tell whether BPE learns from the parts of `piece` one by one, and so never merges across them."""
    return codec.split_operators and piece not in fused
