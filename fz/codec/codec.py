"""The codec: a lossless map between text and an operator stream."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cache, cached_property, lru_cache, partial
from itertools import chain
from typing import Any, Literal

from fz.codec.decoder import StreamDecoder
from fz.codec.encoder import factor, small_word_test
from fz.codec.instructions import END, OPERATORS, Instruction, Operator
from fz.codec.rules import check_split, read_rules, rule_operators, split_by
from fz.codec.split import cut, llama_split
from fz.errors import FzError

_NO_OPERATORS = {"capitalize": False, "serialize": False, "repeat": False}
_PHRASES = {"phrases": 0.15, "phrase_tokens": 5}
PRESETS: dict[str, dict[str, Any]] = {
    "baseline": _NO_OPERATORS,
    "paper": {},
    "fused": {"split_operators": False},
    "compact": {"word_case": True, "split_case": True, "split_operators": False},
    "hybrid": {"word_case": True, "split_case": True, "fuse_top": 2000, "fuse_shorter": True},
    "phrases": _NO_OPERATORS | _PHRASES,
    "dense": {
        "word_case": True,
        "split_case": True,
        "fuse_top": 2000,
        "fuse_shorter": True,
        "choose_operators": True,
        **_PHRASES,
    },
    "compound": _NO_OPERATORS | {"word_case": True, "split_case": True, "prefixes": 0.1},
    "bytes": _NO_OPERATORS | {"algorithm": "bytes"},
    "unigram": _NO_OPERATORS | {"algorithm": "unigram"},
}
SCRIPT_FLAGS = ("join_marks", "wide_alphabet")  # every preset has them, and keeps its name without them
_MAX_SHARE = 0.9
_MOST_READ_AHEAD = 1024  # characters that may decide where the base of a rule ends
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
        join_marks: Keep combining marks, such as the vowel signs of Indic scripts, in their word. The paper's
            split does not.
        phrases: The share of a tokenizer's vocabulary that goes to tokens which may span words.
        phrase_tokens: With `phrases`, the most ordinary tokens that one phrase may hold.
        wide_alphabet: Give a character an entry whenever that saves more tokens than a merge would, as Chinese needs.
        prefixes: The share of a tokenizer's vocabulary that goes to prefixes: runs of white space, signs and common
            words. Above 0, a position is a prefix, a base and a case, and a model chooses them in turn.
        prefix_words: With `prefixes`, how many of the commonest words may be in one.
        endings: With `prefixes`, the share of the vocabulary that goes to word endings, a fourth part of a position.
            0 means none. If unset, a tokenizer decides from its text.
        rules: Operators of your own: mappings with a `name`, and a pattern with its replacement under `encode` and
            under `decode`. A piece takes the first rule that changes it and whose `decode` gives it back.
        split: A pattern whose matches are the pieces, in place of the Llama split. Text between matches is kept.
        algorithm: How a tokenizer spells a piece: bpe, unigram (Kudo, 2018), or bytes, which learns nothing.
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
    join_marks: bool = True
    phrases: float = 0.0
    phrase_tokens: int = 7
    wide_alphabet: bool = True
    prefixes: float = 0.0
    prefix_words: int = 32
    endings: float | None = None
    rules: Sequence[Any] = ()
    split: str | None = None
    algorithm: str = "bpe"

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", read_rules(self.rules))
        for flag in fields(Codec):
            _check_flag(flag.name, getattr(self, flag.name))
        if self.split:
            check_split(self.split)
        if self.fuse_top and not self.split_operators:
            raise FzError("fuse_top needs split_operators: without it every form is fused already.")
        if self.fuse_shorter and not self.fuse_top:
            raise FzError("fuse_shorter needs fuse_top: it reuses the merges that those forms teach.")
        if self.choose_operators and not self.word_case:
            raise FzError("choose_operators needs word_case: it chooses which operators to use beside those.")
        if self.phrase_tokens != Codec.phrase_tokens and not self.phrases:
            raise FzError("phrase_tokens needs phrases: give those a share of the vocabulary, such as 0.2.")
        if self.prefix_words != Codec.prefix_words and not self.prefixes:
            raise FzError("prefix_words needs prefixes: give those a share of the vocabulary, such as 0.1.")
        if self.endings and not self.prefixes:
            raise FzError("endings needs prefixes. Start from the preset compound, with '{preset: compound}'.")
        if self.prefixes + (self.endings or 0) > _MAX_SHARE:
            raise FzError(f"prefixes and endings may take at most {_MAX_SHARE} together, so that bases have room.")
        if self.prefixes:
            _check_like(self, "compound", "prefixes", "prefix_words", "endings", "wide_alphabet")
        if self.algorithm != "bpe":
            _check_like(self, self.algorithm, "algorithm", "join_marks")

    @classmethod
    def preset(cls, name: str) -> "Codec":
        """Return the codec with this name, such as `baseline`, `paper`, `dense` or `compound`."""
        if not isinstance(name, str) or name not in PRESETS:
            raise FzError(f"Unknown codec preset {name!r}. Choose from: {', '.join(PRESETS)}.")
        return cls(**PRESETS[name])

    @classmethod
    def parse(cls, setting: "str | Mapping[str, Any] | Codec") -> "Codec":
        """Return the codec that a config gives as a preset's name, or as flags, which may change a `preset`."""
        if type(setting) is Codec:
            return setting
        if isinstance(setting, Codec):
            raise FzError(
                f"{type(setting).__name__} is a subclass of Codec, whose methods a tokenizer would ignore and could "
                "not store. Give your operators as Codec(rules=[...]), and your split as Codec(split=...)."
            )
        if not isinstance(setting, Mapping):
            return cls.preset(setting)
        if "preset" in setting:
            setting = asdict(cls.preset(setting["preset"])) | {k: v for k, v in setting.items() if k != "preset"}
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in setting if name not in known]:
            raise FzError(f"Unknown codec flag {unknown[0]!r}. Choose from: {', '.join(known)}.")
        return cls(**setting)

    @property
    def name(self) -> str:
        """The preset that has these flags, `join_marks`, `wide_alphabet` and `endings` aside; or else `custom`."""
        usual = asdict(self) | dict.fromkeys(SCRIPT_FLAGS, True) | {"endings": None}
        return next((name for name in PRESETS if asdict(self.preset(name)) == usual), "custom")

    def encode(self, text: str) -> str:
        """Return the operator stream of `text`."""
        if is_custom(self):
            return "".join([part for _, parts in pieces_of(self, text) for part in parts])

        @cache
        def encode_match(match: str) -> str:
            return "".join([part for _, parts in parts_of(self, match) for part in parts])

        return "".join(map(encode_match, llama_split(text, self.join_marks)))

    def decode(self, stream: str, errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `stream`. If it is malformed, raise `MalformedStreamError` or ignore the fault."""
        if errors not in ("strict", "ignore"):
            raise FzError(f"errors must be 'strict' or 'ignore', not {errors!r}.")
        return self._decoder.decode(stream, strict=errors == "strict") if self._operators else stream

    def explain(self, text: str) -> list[str]:
        """Return a line for each piece of `text`, such as `ACUTE(1) CAPITALIZE(0) hello`. `␣` is a space."""
        factored = [self._factor(piece) if piece else ([END()], "") for piece, _ in pieces_of(self, text)]
        return [" ".join([*map(str, prefix), visible(base)]).removesuffix(" ") for prefix, base in factored]

    @cached_property
    def _operators(self) -> tuple[Operator, ...]:
        """The operators in use. A codec with none leaves all text as it is, private-use characters too."""
        used = tuple(op for op in OPERATORS.values() if op.flag is None or getattr(self, op.flag))
        if self.rules or (self.split and self.word_case):
            used += (END, *rule_operators(self.rules))
        return used if any(operator.flag for operator in used) else ()

    @cached_property
    def _decoder(self) -> StreamDecoder:
        return StreamDecoder(self._operators, self._first_piece)

    @cached_property
    def _parts(self) -> Callable[[str], list[tuple[str, list[str]]]]:
        return lru_cache(maxsize=1 << 16)(partial(parts_of, self))

    @cached_property
    def _is_small_word(self) -> Callable[[str], object]:
        if self.rules:
            return lambda match: False
        return small_word_test(serialize=self.serialize, repeat=self.repeat)

    def _cut(self, match: str) -> list[str]:
        return cut(match, split_case=self.split_case)

    def _first_piece(self, text: str) -> str:
        text = text[:_MOST_READ_AHEAD]
        return self._cut(next(iter(matches_of(self, text))))[0] if text else ""

    def _factor(self, piece: str) -> tuple[list[Instruction], str]:
        if not self._operators:
            return [], piece
        rewritten: list[Instruction] = []
        for rule, operator in zip(self.rules, self._operators[-len(self.rules) :], strict=False):
            base = rule.apply(piece)
            if base and base != piece and self._first_piece(base) == base and rule.undo(base) == piece:
                rewritten, piece = [operator()], base
                break
        prefix, base = factor(
            piece, capitalize=self.capitalize, serialize=self.serialize, repeat=self.repeat, word_case=self.word_case
        )
        return rewritten + prefix, base

    def __reduce__(self) -> tuple[Any, ...]:
        return self.parse, (asdict(self),)


def _check_flag(name: str, value: object) -> None:
    if name in ("phrases", "prefixes", "endings"):
        kind = f"a share from 0 to {_MAX_SHARE}"
        is_valid = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= _MAX_SHARE
        is_valid |= name == "endings" and value is None
    elif name in ("fuse_top", "phrase_tokens", "prefix_words"):
        least = 2 if name == "phrase_tokens" else 0
        kind, is_valid = f"a whole number from {least}", type(value) is int and value >= least
    elif name == "algorithm":
        kind, is_valid = "bpe, unigram or bytes", value in ("bpe", "unigram", "bytes")
    elif name in ("rules", "split"):
        kind, is_valid = "a pattern in quotes", name == "rules" or value is None or (type(value) is str and value != "")
    else:
        kind, is_valid = "true or false", type(value) is bool
    if not is_valid:
        raise FzError(f"The codec flag {name} must be {kind}, not {value!r}.")


def _check_like(codec: Codec, preset: str, flag: str, *free: str) -> None:
    """With `flag` a tokenizer has one split and one set of operators, and would ignore flags that ask for others."""
    wanted = {field.name: field.default for field in fields(Codec)} | PRESETS[preset]
    for name in sorted(wanted.keys() - {flag, *free}):
        if getattr(codec, name) != wanted[name]:
            raise FzError(
                f"{flag} needs {name}: {json.dumps(wanted[name])}, as in the preset {preset}. "
                f"Start from that, with '{{preset: {preset}}}', and change only {', '.join([flag, *free])}."
            )


def visible(text: str) -> str:
    """Return `text` on one line, with `␣` for a space."""
    return text.translate(_VISIBLE)


def codec_flags(codec: Codec) -> dict[str, Any]:
    """Return all flags as they are stored and hashed: in lists, as JSON and YAML give them back."""
    return json.loads(json.dumps(asdict(codec)))


def codec_setting(codec: Codec) -> str | dict[str, Any]:
    """Invert `Codec.parse`: return the preset's name, or else the flags that differ from those of the nearest."""
    name = "paper" if codec.name == "custom" else codec.name
    usual = codec_flags(Codec.preset(name))
    own = {flag: value for flag, value in codec_flags(codec).items() if value != usual[flag]}
    return {"preset": name, **own} if own else name


def operators_of(codec: Codec) -> tuple[Operator, ...]:
    """Return the operators that `codec` can emit."""
    return codec._operators


def idle_rules(codec: Codec, texts: Iterable[str]) -> list[str]:
    """Return the names of the codec's rules that change nothing in `texts`."""
    idle = list(rule_operators(codec.rules))
    for stream in map(codec.encode, texts if idle else ()):
        if not (idle := [operator for operator in idle if operator.char not in stream]):
            break
    return [operator.name for operator in idle]


def is_plain_bpe(codec: Codec) -> bool:
    """Tell whether a tokenizer's merges alone give its ids, with no split: so it is with phrases and no operators."""
    return bool(codec.phrases) and not codec._operators and not codec.split


def needs_own_code(codec: Codec) -> bool:
    """Tell whether no stock tokenizer can follow `codec`: none has operators, or reads a user's split as fz does."""
    return bool(codec._operators or codec.split)


def decoder_of(codec: Codec) -> StreamDecoder:
    """Return what reads the streams of `codec`."""
    return codec._decoder


def is_custom(codec: Codec) -> bool:
    """Tell whether a codec has rules or a split of its own, so that a piece's stream may depend on its neighbours."""
    return bool(codec.rules or codec.split)


def matches_of(codec: Codec, text: str) -> Iterable[str]:
    """Return the matches of the codec's split, which together are `text`."""
    return split_by(codec.split, text) if codec.split else llama_split(text, codec.join_marks)


def pieces_of(codec: Codec, text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield `parts_of` each match of `text`. An END, where one is needed, is an empty piece."""
    pieces = (piece for match in matches_of(codec, text) for piece in codec._parts(match))
    if END not in codec._operators:
        yield from pieces
        return
    group: list[tuple[str, list[str]]] = []  # a piece that may have a prefix, and then those that have none
    for piece in chain(pieces, [None]):
        if group and (piece is None or len(piece[1]) > 1):
            (own, parts), following = group[0], "".join([plain for plain, _ in group[1:]])
            is_open = following and any(len(part) == 1 for part in parts[:-1])  # it has no position to go by
            if is_open and codec.decode("".join(parts) + following, "ignore") != own + following:
                group.insert(1, ("", [END.char]))
            yield from group
            group = []
        group += [piece] if piece else []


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
