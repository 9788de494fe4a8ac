"""Find what each instruction of an operator stream acts on."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fz.codec.instructions import OPERATORS, RESERVED, RESERVED_CLASS, Instruction, Scope, word_start

_PREFIX_AND_BASE = re.compile(f"([{RESERVED_CLASS}]+)(?=([^{RESERVED_CLASS}]*))")
_ANY_INSTRUCTION = re.compile(
    "|".join(f"{char}[\ue000-\ue0ff]{{{len(operator.parameters)}}}" for char, operator in OPERATORS.items())
)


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
