"""Composed embeddings: a token's vector is its own plus one for each trait that it shares with other tokens."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, Self

import regex
import torch
import torch.nn.functional as F

from fz.codec.instructions import RESERVED_CLASS

_OPERATORS = f"[{RESERVED_CLASS}]"
_SIGN = rf"[^\p{{L}}\p{{M}}{RESERVED_CLASS}]"
# A token is one piece or, if it is a phrase, several. Each is operators and then a word, signs or white space.
_PIECE = regex.compile(
    rf"(?P<operators>{_OPERATORS}*)"
    rf"(?:(?P<lead>{_SIGN}?)(?P<body>[\p{{L}}\p{{M}}]+)|(?P<lead> ?)(?P<body>(?:(?!\s){_SIGN})+\n*)|(?P<body>\s+))"
    rf"|(?P<operators>{_OPERATORS}+)"
)
_PREFIX_ITEM = regex.compile(r"[\p{L}\p{M}]+| +|.", regex.DOTALL)
_ACCENTS = regex.compile("[\u0300-\u036f]")
_BEGINNINGS, _ENDINGS = (4,), (2, 3)


class SharedVectors(torch.nn.Module):
    """The shared vectors, and which token has which. Calling it gives each token's sum of them.

    `pairs` holds a token and a vector in each column, in the order of the tokens. A checkpoint stores it, so
    a stored model does not depend on how a later release names traits.
    """

    pairs: torch.Tensor
    token_starts: torch.Tensor
    tokens_by_vector: torch.Tensor
    vector_starts: torch.Tensor

    def __init__(self, pairs: torch.Tensor, vocab_size: int, width: int) -> None:
        super().__init__()
        tokens, vectors = pairs
        num_vectors = len(vectors.unique())
        self.weight = torch.nn.Parameter(torch.zeros(num_vectors, width))
        self.register_buffer("pairs", pairs.clone())
        self.register_buffer("token_starts", _starts(tokens, vocab_size), persistent=False)
        self.register_buffer("tokens_by_vector", tokens[vectors.argsort(stable=True)], persistent=False)
        self.register_buffer("vector_starts", _starts(vectors, num_vectors), persistent=False)

    @classmethod
    def of(cls, traits: Sequence[Collection[str]], width: int) -> Self:
        """Return a vector for each trait that several tokens have. `traits` has an entry for each token."""
        holders = defaultdict(list)
        for token, own_traits in enumerate(traits):
            for trait in own_traits:
                holders[trait].append(token)
        # Traits of the very same tokens would learn the very same vector, so they get one.
        groups = sorted({tuple(tokens) for tokens in holders.values() if len(tokens) > 1})
        pairs = sorted((token, vector) for vector, tokens in enumerate(groups) for token in tokens)
        return cls(torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).T.contiguous(), len(traits), width)

    def forward(self) -> torch.Tensor:
        return sparse_sum(self.weight, self.pairs[1], self.token_starts, self.tokens_by_vector, self.vector_starts)


def sparse_sum(rows: torch.Tensor, *bags: torch.Tensor) -> torch.Tensor:
    """Return the sum of the rows in each bag. `bags` are their members and starts, and then their transpose's."""
    return _SparseSum.apply(rows, bags[:2], bags[2:])


class _SparseSum(torch.autograd.Function):
    """The gradient of a sum over bags is the sum over the transposed bags. torch would sort them at each step."""

    @staticmethod
    def forward(ctx: Any, rows: torch.Tensor, bags: Any, transposed_bags: Any) -> torch.Tensor:
        ctx.transposed_bags = transposed_bags
        return _sum_bags(rows, *bags)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _sum_bags(upstream.contiguous(), *ctx.transposed_bags), None, None


def _sum_bags(rows: torch.Tensor, members: torch.Tensor, starts: torch.Tensor) -> torch.Tensor:
    return F.embedding_bag(members, rows.detach(), starts, mode="sum")


def _starts(bag_of_member: torch.Tensor, num_bags: int) -> torch.Tensor:
    sizes = torch.bincount(bag_of_member, minlength=num_bags)
    return sizes.cumsum(0) - sizes


def token_traits(spelling: str) -> set[str]:
    """Return the traits of the token that spells this part of an operator stream, or of plain text.

    A token's first piece matters when it is predicted, and its last when it is read, so the two are kept apart.
    """
    pieces = list(_PIECE.finditer(spelling))
    if not pieces:
        return set()
    first, last = _piece_traits(pieces[0]), _piece_traits(pieces[-1])
    return {f"first {trait}" for trait in first} | {f"last {trait}" for trait in last}


def prefix_traits(prefix: str) -> set[str]:
    """Return the traits of a prefix: each word, sign and run of white space in it, and how it begins and ends."""
    items = _PREFIX_ITEM.findall(prefix)
    marks = [item.lower() for item in items if not item.isspace()]
    traits = {f"holds {item.lower()}" for item in items}
    traits |= {f"opens {item}" for item in prefix[:1]} | {f"closes {item}" for item in items[-1:]}
    traits |= {f"first mark {mark}" for mark in marks[:1]} | {f"last mark {mark}" for mark in marks[-1:]}
    return traits | ({f"marks {marks}"} if prefix else set())


def _piece_traits(piece: "regex.Match[str]") -> list[str]:
    body = piece["body"] or ""
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", body.lower()))
    # Without a codec the capitals are in the text, and stand for the operators that would have made them.
    case = "upper" if body.isupper() and len(body) > 1 else "title" if body[:1].isupper() else ""
    traits = [f"word {bare}", f"form {piece['operators']}{case}", f"lead {piece['lead'] or ''}"]
    traits += [f"begins {bare[:length]}" for length in _BEGINNINGS if len(bare) >= length]
    traits += [f"ends {bare[-length:]}" for length in _ENDINGS if len(bare) >= length]
    return traits
