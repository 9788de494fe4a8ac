"""Read an operator stream back into text (section 3.2 of the paper)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fz.codec.instructions import NUM_VALUES, OPERATORS, RESERVED, RESERVED_CLASS, Instruction, Scope, word_start
from fz.errors import FzError

# A stream has no piece boundaries, so a prefix governs all the text up to the next prefix.
_PREFIXED = re.compile(f"([{RESERVED_CLASS}]+)([^{RESERVED_CLASS}]*)")
_INSTRUCTION = re.compile("(.)([\ue000-\ue0ff]*)")
_PREFIX_AND_BASE = re.compile(f"([{RESERVED_CLASS}]+)(?=([^{RESERVED_CLASS}]*))")
_ANY_INSTRUCTION = re.compile(
    "|".join(f"{char}[\ue000-\ue0ff]{{{len(operator.parameters)}}}" for char, operator in OPERATORS.items())
)


class MalformedStreamError(FzError):
    """An operator stream that does not decode.

    `cut_short` is true if its only fault is that it ends before its last prefix has had its effect.
    """

    def __init__(self, message: str, cut_short: bool = False) -> None:
        super().__init__(message)
        self.cut_short = cut_short


def decode_stream(stream: str, *, strict: bool) -> str:
    """Apply each prefix to its base. Unless `strict`, drop the instructions that cannot be applied."""

    def restore(match: re.Match[str]) -> str:
        faults: list[tuple[str, bool]] = []  # what is wrong, and whether more stream could have mended it
        text = _apply(_parse(match[1], faults, is_open=not match[2]), match[2], faults)
        if strict and faults:
            problem, mendable = min(faults, key=lambda fault: fault[1])
            raise MalformedStreamError(
                f"Malformed operator stream at character {match.start()}: {problem}. Give the encoder's "
                'output unchanged, or drop what is broken with errors="ignore" (`--errors ignore`).',
                cut_short=mendable and match.end() == len(stream),
            )
        return text

    return _PREFIXED.sub(restore, stream)


def bracket_operators(stream: str) -> str:
    """Return `stream` with each prefix named in brackets, as in `⟨TITLE⟩hello`."""
    return _PREFIXED.sub(lambda match: f"⟨{' '.join(_names(match[1]))}⟩{match[2]}", stream)


def _read(prefix: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    for head, parameters in _INSTRUCTION.findall(prefix):
        yield head, tuple(ord(char) - RESERVED.start for char in parameters)


def _names(prefix: str) -> Iterator[str]:
    for head, values in _read(prefix):
        operator = OPERATORS.get(head)
        taken = len(operator.parameters) if operator else 0
        yield str(operator(*values[:taken])) if operator else f"U+{ord(head):04X}"
        yield from (f"U+{RESERVED.start + value:04X}" for value in values[taken:])


def _parse(prefix: str, faults: list[tuple[str, bool]], *, is_open: bool) -> list[Instruction]:
    instructions = []
    parts = list(_read(prefix))
    for index, (head, values) in enumerate(parts, start=1):
        operator = OPERATORS.get(head)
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


def _apply(instructions: list[Instruction], base: str, faults: list[tuple[str, bool]]) -> str:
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


class Action(NamedTuple):
    """One instruction, as places in the stream: where it is spelled, and the part of its base that it changes."""

    spelling: range
    target: range
    copies: int


def actions(stream: str) -> Iterator[Action]:
    """Yield an action for each whole instruction. Its target may lie past the end of a stream that is cut short."""
    for prefix in _PREFIX_AND_BASE.finditer(stream):
        base_start, base = prefix.end(), prefix[2]
        for spelled in _ANY_INSTRUCTION.finditer(stream, *prefix.span()):
            head, parameters = spelled[0][0], spelled[0][1:]
            instruction = OPERATORS[head](*[ord(char) - RESERVED.start for char in parameters])
            start, end = _target(instruction, base)
            copies = instruction.arguments[-1] if instruction.operator.scope is Scope.SPAN else 1
            yield Action(range(*spelled.span()), range(base_start + start, base_start + end), copies)


def ends_inside_prefix(data: bytes) -> bool:
    """Tell whether the text of later tokens would depend on the end of this UTF-8 stream."""
    stream = data.decode(errors="ignore")
    last_char = stream[-1:].encode()
    if not data.endswith(last_char) or (stream and ord(stream[-1]) in RESERVED):
        return True
    prefixes = list(_PREFIX_AND_BASE.finditer(stream))
    last_piece = stream[prefixes[-1].start() :] if prefixes else ""
    return any(action.target.stop > len(last_piece) for action in actions(last_piece))


def _target(instruction: Instruction, base: str) -> tuple[int, int]:
    operator = instruction.operator
    if operator.scope is Scope.SPAN:
        return instruction.span()
    start = instruction.arguments[0] if operator.scope is Scope.CHARACTER else word_start(base)
    end = start + 1
    while operator.scope is Scope.WORD and end < len(base) and operator.effect(base[end]):
        end += 1
    return start, end
