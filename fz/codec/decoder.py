"""Read an operator stream back into text (section 3.2 of the paper)."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fz.codec.instructions import (
    NUM_VALUES,
    OPERATORS,
    RESERVED,
    RESERVED_CLASS,
    Instruction,
    Operator,
    Scope,
    word_start,
)
from fz.errors import FzError

# A stream has no piece boundaries, so a prefix governs all the text up to the next prefix.
_PREFIXED = re.compile(f"([{RESERVED_CLASS}]+)([^{RESERVED_CLASS}]*)")
_INSTRUCTION = re.compile("(.)([\ue000-\ue0ff]*)")

_NEXT_WORD = re.compile(r"\S\s+\S")
_Fault = tuple[str, bool]  # what is wrong, and whether more stream could have mended it


class MalformedStreamError(FzError):
    """An operator stream that does not decode.

    `cut_short` is true if its only fault is that it ends before its last prefix has had its effect.
    """

    def __init__(self, message: str, cut_short: bool = False) -> None:
        super().__init__(message)
        self.cut_short = cut_short


class Action(NamedTuple):
    """One instruction, as places in the stream: where it is spelled, and the part of its base that it changes."""

    spelling: range
    target: range
    copies: int


class Rewrite(NamedTuple):
    """What a rule does to the text that all other operators give: at `start`, `old` characters become `new`."""

    start: int
    old: int
    new: int


class StreamDecoder:
    """Reads streams with fz's operators and those of one codec. `first_piece` finds the base of a rule."""

    def __init__(self, operators: Iterable[Operator], first_piece: Callable[[str], str]) -> None:
        self._operators, self._first_piece = OPERATORS | {op.char: op for op in operators}, first_piece
        self._rules = "".join(char for char, op in self._operators.items() if op.scope is Scope.PIECE)

    def decode(self, stream: str, *, strict: bool) -> str:
        """Apply each prefix to its base. Unless `strict`, drop the instructions that cannot be applied."""

        def restore(match: re.Match[str]) -> str:
            faults: list[_Fault] = []
            text = self._apply(self._parse(match[1], faults, is_open=not match[2]), match[2], faults)
            if strict and faults:
                problem, mendable = min(faults, key=lambda fault: fault[1])
                raise MalformedStreamError(
                    f"Malformed operator stream at character {match.start()}: {problem}. Give the encoder's "
                    'output unchanged, or drop what is broken with errors="ignore" (`--errors ignore`).',
                    cut_short=mendable and match.end() == len(stream),
                )
            return text

        return _PREFIXED.sub(restore, stream)

    def with_names(self, stream: str) -> str:
        """Return `stream` with each prefix named in brackets, as in `⟨TITLE⟩hello`."""
        return _PREFIXED.sub(lambda match: f"⟨{' '.join(self._names(match[1]))}⟩{match[2]}", stream)

    def actions(self, stream: str) -> Iterator[Action]:
        """Yield an action for each instruction. Its target may lie past the end of a stream that is cut short."""
        for prefixed in _PREFIXED.finditer(stream):
            at, base_start = prefixed.start(1), prefixed.end(1)
            for head, values in _read(prefixed[1]):
                spelling, operator = range(at, at + 1 + len(values)), self._operators.get(head)
                if operator and len(values) >= len(operator.parameters):
                    values = values[: len(operator.parameters)]  # lenient decoding drops any more
                    start, end = self._target(operator(*values), prefixed[2])
                    copies = values[-1] if operator.scope is Scope.SPAN else 1
                    yield Action(spelling, range(base_start + start, base_start + end), copies)
                at = spelling.stop

    def rewrites(self, stream: str) -> Iterator[Rewrite]:
        """Yield what each rule of a well-formed stream does."""
        growth = 0  # of the text against the stream, so far
        for prefixed in _PREFIXED.finditer(stream) if self._rules else ():
            instructions = self._parse(prefixed[1], [], is_open=False)
            text = _change_characters(instructions, prefixed[2], [])
            if any(operator.scope is Scope.PIECE for operator, _ in instructions):
                old, whole = len(self._first_piece(text)), self._apply(instructions, prefixed[2], [])
                yield Rewrite(prefixed.start() + growth, old, old + len(whole) - len(text))
            growth += len(text) - len(prefixed[0])

    def is_unfinished(self, data: bytes) -> bool:
        """Tell whether more of this UTF-8 stream could change its text, or would depend on its end."""
        stream = data.decode(errors="ignore")
        if not data.endswith(stream[-1:].encode()) or (stream and ord(stream[-1]) in RESERVED):
            return True
        last = "".join(_last_prefixed(stream))
        return self.awaits_base(last) or any(action.target.stop > len(last) for action in self.actions(last))

    def awaits_base(self, stream: str) -> bool:
        """Tell whether the last prefix has a rule whose base may still grow: no other word has begun since."""
        prefix, base = _last_prefixed(stream) if self._rules else ("", "")
        return any(char in self._rules for char in prefix) and not _NEXT_WORD.search(base)

    def _names(self, prefix: str) -> Iterator[str]:
        for head, values in _read(prefix):
            operator = self._operators.get(head)
            taken = len(operator.parameters) if operator else 0
            yield str(operator(*values[:taken])) if operator else f"U+{ord(head):04X}"
            yield from (f"U+{RESERVED.start + value:04X}" for value in values[taken:])

    def _parse(self, prefix: str, faults: list[_Fault], *, is_open: bool) -> list[Instruction]:
        instructions = []
        parts = list(_read(prefix))
        for index, (head, values) in enumerate(parts, start=1):
            operator = self._operators.get(head)
            if operator is None:
                is_parameter = ord(head) - RESERVED.start < NUM_VALUES
                what = "a parameter that follows no operator" if is_parameter else "no operator"
                faults.append((f"U+{ord(head):04X} is {what}", False))
                continue
            wanted = len(operator.parameters)
            if len(values) != wanted:
                at_end = is_open and index == len(parts) and len(values) < wanted
                faults.append((f"{operator.name} takes {wanted} parameter(s) and has {len(values)}", at_end))
            if any(value not in p.values for value, p in zip(values, operator.parameters, strict=False)):
                faults.append((f"{operator(*values)} has a parameter out of range", False))
            elif len(values) >= wanted:
                instructions.append(operator(*values[:wanted]))
        return instructions

    def _apply(self, instructions: list[Instruction], base: str, faults: list[_Fault]) -> str:
        text = _change_characters(instructions, base, faults)
        for operator, _ in reversed(instructions) if self._rules else ():
            if operator.scope is Scope.PIECE and (piece := self._first_piece(text)):
                text = f"{operator.effect(piece)}{text[len(piece) :]}"
            elif operator.scope is Scope.PIECE:
                faults.append((f"{operator.name} has no base", True))
        return text

    def _target(self, instruction: Instruction, base: str) -> tuple[int, int]:
        operator = instruction.operator
        if operator.scope is Scope.SPAN:
            return instruction.span()
        if operator.scope in (Scope.PIECE, Scope.NOTHING):
            return 0, len(self._first_piece(base)) or 1
        start = instruction.arguments[0] if operator.scope is Scope.CHARACTER else word_start(base)
        end = start + 1
        while operator.scope is Scope.WORD and end < len(base) and operator.effect(base[end]):
            end += 1
        return start, end


def _last_prefixed(stream: str) -> tuple[str, str]:
    return [("", ""), *_PREFIXED.findall(stream)][-1]


def _read(prefix: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    for head, parameters in _INSTRUCTION.findall(prefix):
        yield head, tuple(ord(char) - RESERVED.start for char in parameters)


def _change_characters(instructions: list[Instruction], base: str, faults: list[_Fault]) -> str:
    chars = list(base)
    repeats: list[tuple[int, int, int]] = []
    for instruction in reversed(instructions):
        operator, arguments = instruction
        if operator.scope is Scope.SPAN:
            start, end = instruction.span()
            if start >= end or any(start < last and first < end for first, last, _ in repeats):
                faults.append((f"{instruction} is empty or overlaps another repeat", False))
            elif end > len(chars):
                faults.append((f"{instruction} points past the end of its base", True))
            else:
                repeats.append((start, end, arguments[-1]))
            continue
        if operator.flag == "rules":
            continue
        position = arguments[0] if operator.scope is Scope.CHARACTER else word_start(base)
        if position >= len(chars):
            faults.append((f"{instruction} points past the end of its base", True))
        elif changed := operator.effect(chars[position], *arguments[1:]):
            chars[position] = changed
            if operator.scope is Scope.WORD:
                while (position := position + 1) < len(chars) and (changed := operator.effect(chars[position])):
                    chars[position] = changed
        else:
            faults.append((f"{instruction} does not apply to {chars[position]!a}", False))
    for start, end, count in sorted(repeats, reverse=True):
        chars[start:end] = ["".join(chars[start:end]) * count]
    return "".join(chars)
