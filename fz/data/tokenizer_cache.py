"""Get a corpus's tokenizer: learn it once and share it among runs, or open a given one and check it."""

import unicodedata
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec, codec_flags
from fz.data.evaluation_spans import document_batches
from fz.data.mixture import AnyCorpus, MixedSplit
from fz.data.settings import TokenizerSettings
from fz.data.staged.corpus import Split
from fz.errors import FzError
from fz.migrate import TOKENIZER_VERSION
from fz.runtime.locks import Lock
from fz.runtime.storage import digest
from fz.runtime.terminal import Progress, note
from fz.tokenizers.bpe import Tokenizer, tokenizer_of
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.extension import check_extendable, extended
from fz.tokenizers.hugging_face import FILES_KEY
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol
from fz.tokenizers.learning.vocabulary import TrainingText, learn_vocabulary, read_training_text
from fz.tokenizers.loading import open_tokenizer
from fz.tokenizers.round_trip import SAMPLE_CHARS, describe_losses


def learn_tokenizer(corpus: AnyCorpus, settings: TokenizerSettings) -> CodecTokenizer:
    """Return the tokenizer of the corpus's training split, from the cache if it is there."""
    codec, vocab_size, normalize = Codec.parse(settings.codec), settings.vocab_size, settings.normalize

    def learn() -> CodecTokenizer:
        text = read_training_split(corpus.train, codec, settings.max_tokenizer_chars, normalize)
        note(f"Learning up to {vocab_size:,} tokens from {len(text.matches):,} distinct pieces")
        return tokenizer_of(codec, learn_vocabulary(text, codec, vocab_size), normalize)

    return Tokenizer.load(_cached(corpus, settings, [codec_flags(codec), vocab_size, normalize], learn, FILE_NAME))


def extend_tokenizer(
    old: TokenizerProtocol, corpus: AnyCorpus, settings: TokenizerSettings, count: int
) -> TokenizerProtocol:
    """Return `old` with up to `count` entries from the corpus's training split, from the cache if it is there."""
    check_extendable(old)

    def learn() -> TokenizerProtocol:
        return extended(old, document_batches(_counted(corpus.train, settings.max_tokenizer_chars)), count)

    files = {name: sha256(content).hexdigest() for name, content in old.state()[FILES_KEY].items()}
    new = open_tokenizer(str(_cached(corpus, settings, [files, count], learn, "tokenizer_config.json")))
    if (added := new.vocab_size - old.vocab_size) < count:
        note(f"The text has only {added:,} further entries to give, of the {count:,} that data.extend asks for.")
    return new


def _cached(
    corpus: AnyCorpus, settings: TokenizerSettings, recipe: list[Any], learn: Callable[[], TokenizerProtocol], last: str
) -> Path:
    """Return the folder of what `learn` gives. `last` is the file that a tokenizer saves last."""
    text = [corpus.fingerprint, corpus.is_tuning, min(settings.max_tokenizer_chars, corpus.train.num_chars)]
    key = digest([*text, *recipe, corpus.train.num_chars, TOKENIZER_VERSION, unicodedata.unidata_version])
    folder = settings.cache_root() / "tokenizers" / key[:24]
    if not (folder / last).is_file():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with Lock(folder / ".lock", f"the tokenizer {folder}"):
                if not (folder / last).is_file():
                    learn().save(folder)
        except OSError as error:
            raise FzError(f"Cannot write to {folder}: {error.strerror}. Choose another cache_dir.") from error
    return folder


def given_tokenizer(
    name: str, corpus: AnyCorpus, settings: TokenizerSettings, tell: Callable[[str], None]
) -> TokenizerProtocol:
    """Open the tokenizer that a user has named, and `tell` what they should know of it."""
    tokenizer = open_tokenizer(name, corpus.train.documents(settings.max_tokenizer_chars), settings.vocab_size)
    if getattr(tokenizer, "had_dropout", False):
        tell(f"The tokenizer {name} has dropout. fz turns it off, so that a text has one set of ids.")
    if lost := describe_losses(tokenizer, corpus.train.documents(SAMPLE_CHARS)):
        tell(
            f"Warning: the tokenizer {name} loses {lost}. A model need not predict what is lost, so its "
            "scores will look better than those of a tokenizer that keeps the text."
        )
    return tokenizer


def read_training_split(split: Split | MixedSplit, codec: Codec, max_chars: int, normalize: bool) -> TrainingText:
    """Read a fair sample of `split` for learning, showing progress."""
    return read_training_text(_counted(split, max_chars), codec, nfc=normalize)


def _counted(split: Split | MixedSplit, max_chars: int) -> Iterator[str]:
    max_chars = min(max_chars, split.num_chars)
    with Progress("Counting pieces", max_chars, "characters") as progress:
        for document in split.documents(max_chars):
            yield document
            progress.advance(len(document))
