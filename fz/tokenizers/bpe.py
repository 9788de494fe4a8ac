"""Learn and open fz's own tokenizers, each as the kind that its codec needs."""

from abc import ABC
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec
from fz.errors import FzError
from fz.migrate import current_tokenizer
from fz.runtime.storage import read_json
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.compound import CompoundTokenizer
from fz.tokenizers.flat import FlatTokenizer
from fz.tokenizers.interface import FILE_NAME
from fz.tokenizers.learning.vocabulary import learn_vocabulary, read_training_text
from fz.tokenizers.vocabulary import Vocabulary


class Tokenizer(ABC):  # noqa: B024 - its kinds are registered, so that an export can carry one without the learners
    """Maps text to ids and back, with `encode`, `encode_batch` and `decode`. `train` and `load` make one to `save`.

    Attributes:
        codec: The codec in front of BPE.
        normalize: Whether text is put in NFC first.
        vocab_size: The number of entries, special and byte tokens included. Only `compound` has more ids.
        pad_id: The id of `[PAD]`.
        sep_id: The id of `[SEP]`, which ends a document.
    """

    @staticmethod
    def train(
        texts: Iterable[str], codec: Codec | str = "paper", vocab_size: int = 16_000, normalize: bool = True
    ) -> CodecTokenizer:
        """Learn `vocab_size` entries from `texts`, or fewer if they run out of merges."""
        codec = Codec.parse(codec)
        text = read_training_text(texts, codec, nfc=normalize)
        return tokenizer_of(codec, learn_vocabulary(text, codec, vocab_size), normalize)

    @staticmethod
    def load(folder: str | PathLike[str]) -> CodecTokenizer:
        """Read what `save` wrote, from its folder or from the run folder above that."""
        path = Path(folder)
        if (path / "tokenizer" / FILE_NAME).is_file():
            path /= "tokenizer"
        path = path if path.is_file() else path / FILE_NAME
        return restore_tokenizer(read_json(path, "fz tokenizer"), f"The tokenizer at {path}")

    @staticmethod
    def learn(documents: Iterable[str], vocab_size: int) -> CodecTokenizer:
        """Learn the default codec, as any kind of tokenizer can be asked to."""
        return Tokenizer.train(documents, vocab_size=vocab_size)

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> CodecTokenizer:
        """Invert `state`."""
        return restore_tokenizer(state, "The tokenizer")


Tokenizer.register(FlatTokenizer)
Tokenizer.register(CompoundTokenizer)


def tokenizer_of(codec: Codec, vocabulary: Vocabulary, normalize: bool = True) -> CodecTokenizer:
    """Return the tokenizer of a vocabulary that was learned under `codec`."""
    return (CompoundTokenizer if codec.prefixes else FlatTokenizer)(codec, vocabulary, normalize)


def restore_tokenizer(state: Mapping[str, Any], what: str) -> CodecTokenizer:
    """Return the tokenizer of a stored state. `what` names the origin in messages."""
    state = current_tokenizer(state, what)
    if not isinstance(flags := state.get("codec"), dict):
        raise FzError(f"{what} is damaged, or of another kind: it names no codec. Restore it from a copy.")
    return (CompoundTokenizer if flags.get("prefixes") else FlatTokenizer).from_state(state, what)
