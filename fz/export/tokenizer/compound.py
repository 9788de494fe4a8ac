"""The export's tokenizer for `compound`, whose ids are too many to list."""

from collections.abc import Sequence
from typing import Any

from fz.codec.instructions import END, TITLE, UPPER
from fz.errors import FzError
from fz.export.tokenizer.encoding import SPECIAL_NAMES, exported_names
from fz.export.tokenizer.hf_tokenizer import ExportedTokenizer
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.compound import CompoundTokenizer

_CASE_MARKS = END.char + TITLE.char + UPPER.char


class IdNames(Sequence[str]):
    """Each id's name: its prefix, a private-use character for its case, and its base. A bare base has its own name."""

    def __init__(self, tokenizer: CodecTokenizer) -> None:
        self._tokenizer = tokenizer
        num_prefixes, num_bases, _ = tokenizer.part_sizes
        entries = self._entries = exported_names(tokenizer)
        self.bases = {name: index for index, name in enumerate(entries[:num_bases])}
        self._prefixes = {name: index for index, name in enumerate(entries[num_bases : num_bases + num_prefixes])}

    def __len__(self) -> int:
        return self._tokenizer.num_ids

    def __getitem__(self, token: Any) -> Any:
        if not 0 <= token < len(self):
            raise IndexError(token)
        entries, (prefix, base, case) = self._entries, self._tokenizer.parts(token)
        return (entries[len(self.bases) + prefix] + _CASE_MARKS[case]) * (token != base) + entries[base]

    def id_of(self, name: str) -> int | None:
        """Invert the look-up. A base holds such a character only if it is nothing else."""
        at = max(name.rfind(mark, 0, -1) for mark in _CASE_MARKS)
        if at < 0:
            return self.bases.get(name)
        if name[:at] not in self._prefixes or name[at + 1 :] not in self.bases:
            return None
        unit = self._prefixes[name[:at]] * len(_CASE_MARKS) + _CASE_MARKS.index(name[at])
        return unit * len(self.bases) + self.bases[name[at + 1 :]]


class FzCompoundTokenizer(ExportedTokenizer):
    """Gives fz's ids, one for each position. Its length is the number of entries, and its `vocab` the bare bases."""

    kind = CompoundTokenizer
    _names: IdNames

    def __len__(self) -> int:
        return self._fz.vocab_size

    def _name_ids(self, tokenizer: CodecTokenizer) -> tuple[Sequence[str], dict[str, int]]:
        names = IdNames(tokenizer)
        return names, names.bases

    def _convert_token_to_id(self, token: str) -> int | None:
        return self._names.id_of(token)

    def _add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        if unknown := [str(token) for token in new_tokens if str(token) not in SPECIAL_NAMES]:
            raise FzError(f"Adding {unknown[0]!a} is not supported: a compound model has no id to spare.")
        return super()._add_tokens(new_tokens, special_tokens)
