"""An automaton over characters that accepts the streams which strict decoding accepts, in the encoder's order.

A prefix places demands on the base that follows: how long it must be, and which operators must apply at
which position. The automaton collects those demands from the instruction table, and then checks them off.
Each state also has a cost: a number of tokens that is enough to meet every open demand.
"""

from collections.abc import Callable, Collection, Iterable
from functools import cache, lru_cache
from typing import NamedTuple

from fz.codec.instructions import DIACRITICS, PLACEHOLDER, RESERVED, Instruction, Operator, Scope
from fz.codec.unicode import remove_capital, remove_marks

_LAST_CASED_LETTER = 0x1EFFF
_SURROGATES = range(0xD800, 0xE000)
_CACHED_STATES = 1 << 16

_Chain = tuple[Operator, ...]  # the operators on one position, in the order in which they apply
# Not an instruction: it demands that the character before a word is no letter.
_NON_LETTER = Operator("", "", None, Scope.CHARACTER, (), "", lambda char: None if char.isalpha() else char)


class _Demands(NamedTuple):
    length: int = 0
    chains: tuple[tuple[int, _Chain], ...] = ()

    def chain(self, position: int) -> _Chain:
        return next((chain for at, chain in self.chains if at == position), ())

    def plus(self, operator: Operator, positions: Iterable[int]) -> "_Demands":
        """Add an operator that comes later in the prefix, and so applies earlier."""
        chains = dict(self.chains)
        for position in positions:
            chains[position] = (operator, *chains.get(position, ()))
        return _Demands(max(self.length, max(chains) + 1), tuple(sorted(chains.items())))

    def rest(self) -> "_Demands":
        return _Demands(max(self.length - 1, 0), tuple((at - 1, chain) for at, chain in self.chains if at))


class State(NamedTuple):
    """What may follow a stream.

    A word operator leaves two `options`, because the word begins at position 0 or 1; the next character
    decides between them.
    """

    options: tuple[_Demands, ...] = (_Demands(),)
    in_prefix: bool = False
    repeats_end: int = 0
    instruction: Instruction | None = None  # one that still lacks arguments
    partial_char: bytes = b""


FREE = State()


class Grammar:
    """The automaton for one set of operators, with costs for one alphabet."""

    def __init__(self, operators: Collection[Operator], alphabet: Collection[str], has_codec: bool) -> None:
        self._operators, self._alphabet = {operator.char: operator for operator in operators}, alphabet
        self._reserved = RESERVED if has_codec else range(0)
        remember = lru_cache(maxsize=_CACHED_STATES)
        self._after_reserved = remember(self._after_reserved_char)
        self.cost: Callable[[State], int] = remember(self._cost)
        self._cheapest = remember(self._cheapest_char)
        self._can_complete = remember(self._can_complete_char)

    def step(self, state: State, char: str) -> State | None:
        """Return the state after `char`, or None if no valid stream goes on that way."""
        if state.partial_char:
            return None
        if ord(char) not in self._reserved:
            return None if state.instruction else _after_base_char(state, char)
        if state.instruction or (char in self._operators and (state.in_prefix or state == FREE)):
            return self._after_reserved(state, char)
        return None

    def _after_reserved_char(self, state: State, char: str) -> State | None:
        if state.instruction:
            return self._after_argument(state, state.instruction, ord(char) - RESERVED.start)
        operator = self._operators[char]
        if operator.scope is Scope.NOTHING:
            return state if state == FREE else None
        if operator.scope is Scope.PIECE:  # a rule opens its prefix, and takes any base
            return State((_Demands(length=1),), in_prefix=True) if state == FREE else None
        return self._with_instruction(state._replace(in_prefix=True), Instruction(operator, ()))

    def _after_argument(self, state: State, instruction: Instruction, value: int) -> State | None:
        operator, arguments = instruction
        parameter = operator.parameters[len(arguments)]
        if value not in parameter.values:
            return None
        if not parameter.is_position:  # one plain value is as good as another, and fewer states cache better
            value = parameter.values[0]
        elif operator.scope is Scope.SPAN and value < (arguments[0] + 1 if arguments else state.repeats_end):
            return None
        return self._with_instruction(state, operator(*arguments, value))

    def _with_instruction(self, state: State, instruction: Instruction) -> State | None:
        operator, arguments = instruction
        if len(arguments) < len(operator.parameters):
            state = state._replace(instruction=instruction)
            return state if self._first_way_on(state) else None
        [demands] = state.options
        state = state._replace(instruction=None)
        if operator.scope is Scope.SPAN:
            end = instruction.span()[1]
            return state._replace(options=(demands._replace(length=max(demands.length, end)),), repeats_end=end)
        if operator.scope is Scope.CHARACTER:
            options = [demands.plus(operator, arguments[:1])]
        else:  # a word operator ends its prefix
            end = demands.length if operator.scope is Scope.WORD else 0
            options = [
                demands.plus(operator, range(max(end, 1))),
                demands.plus(operator, range(1, max(end, 2))).plus(_NON_LETTER, [0]),
            ]
            state = FREE
        possible = tuple(o for o in options if all(self._cheapest(chain) for _, chain in o.chains))
        return state._replace(options=possible) if possible else None

    def _first_way_on(self, state: State) -> State | None:
        """Return the state after the smallest argument with which the open instruction can be finished."""
        assert state.instruction is not None
        operator, arguments = state.instruction
        parameter = operator.parameters[len(arguments)]
        values = parameter.values if parameter.is_position else parameter.values[:1]
        return next(filter(None, (self.step(state, chr(RESERVED.start + value)) for value in values)), None)

    def step_byte(self, state: State, byte: int) -> State | None:
        """Return the state after a byte token. Bytes spell whole characters, and never an operator."""
        if state.instruction:
            return None
        data = state.partial_char + bytes([byte])
        codes = _code_points(data)
        if not codes or codes[0] in self._reserved:
            return None
        if len(data) == _utf8_length(data[0]):
            return _after_base_char(state, chr(codes[0]))
        options = tuple(o for o in state.options if self._can_complete(o.chain(0), data))
        return State(options, partial_char=data) if options else None

    def _cost(self, state: State) -> int:
        """Return a number of tokens with which `state` can reach `FREE`, one less after each of them."""
        if state.instruction:
            return 1 + self.cost(self._first_way_on(state) or FREE)
        options: Iterable[_Demands] = state.options
        missing_bytes = 0
        if data := state.partial_char:
            options, missing_bytes = map(_Demands.rest, options), _utf8_length(data[0]) - len(data)
        costs = (o.length + sum(self._cheapest(chain) - 1 for _, chain in o.chains) for o in options)
        return missing_bytes + min(costs)

    def _cheapest_char(self, chain: _Chain) -> int:
        """Return the fewest tokens that spell a character to which `chain` applies, or 0 if there is none."""
        return min((1 if char in self._alphabet else len(char.encode()) for char in _bases(chain)), default=0)

    def _can_complete_char(self, chain: _Chain, data: bytes) -> bool:
        codes = _code_points(data)
        if set(chain) <= {_NON_LETTER}:
            return any(_applies(chain, chr(code)) for code in codes)
        return any(ord(char) in codes for char in _bases(chain))


def _after_base_char(state: State, char: str) -> State | None:
    for chain, after in _base_moves(state.options):
        if not chain or _applies(chain, char):
            return after
    return None


@lru_cache(maxsize=_CACHED_STATES)
def _base_moves(options: tuple[_Demands, ...]) -> list[tuple[_Chain, State]]:
    """Return, for each option, what it asks of the next character and the state after that."""
    return [(option.chain(0), State((option.rest(),))) for option in options]


def _applies(chain: _Chain, char: str) -> bool:
    for operator in chain:
        char = operator.effect(char, *[parameter.values[0] for parameter in operator.parameters[1:]]) or ""
        if not char:
            return False
    return True


@lru_cache(maxsize=_CACHED_STATES)
def _bases(chain: _Chain) -> tuple[str, ...]:
    """Return the characters to which `chain` applies; for a bare `_NON_LETTER`, some of them."""
    if chain:
        return tuple(char for char in _bases(chain[:-1]) if _applies(chain, char))
    return _operands()


@cache
def _operands() -> tuple[str, ...]:
    found = {" ", PLACEHOLDER}
    for char in filter(str.isalpha, map(chr, range(_LAST_CASED_LETTER))):
        if char.isupper() or char.islower() or char.istitle():
            bare = (remove_marks(char, mark)[0] for mark in DIACRITICS)
            found.update([char, remove_capital(char) or char, *bare])
    return tuple(sorted(found))


def _utf8_length(lead: int) -> int:
    """Return how many bytes a character with this first byte has, or 0 if none begins so."""
    return 1 if lead < 0x80 else 0 if lead < 0xC2 else 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4 * (lead < 0xF5)


@lru_cache(maxsize=_CACHED_STATES)
def _code_points(data: bytes) -> range:
    """Return the characters whose UTF-8 begins with `data`."""
    length = _utf8_length(data[0])
    if not length or any(byte >> 6 != 0b10 for byte in data[1:]):
        return range(0)
    code = data[0] if length == 1 else data[0] & (0x7F >> length)
    for byte in data[1:]:
        code = code << 6 | byte & 0x3F
    missing_bits = 6 * (length - len(data))
    start = max(code << missing_bits, (0, 0x80, 0x800, 0x10000)[length - 1])  # no overlong forms
    stop = min((code + 1) << missing_bits, _SURROGATES.start if data[0] == 0xED else 0x110000)
    return range(start, stop)
