"""Get a corpus's tokenizer: learn it once and share it among runs, or open a given one and check it."""

import unicodedata
from collections.abc import Callable, Iterator

from fz.codec.codec import Codec, codec_flags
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
from fz.tokenizers.interface import FILE_NAME, TokenizerProtocol
from fz.tokenizers.learning.vocabulary import TrainingText, learn_vocabulary, read_training_text
from fz.tokenizers.loading import open_tokenizer
from fz.tokenizers.round_trip import SAMPLE_CHARS, describe_losses


def learn_tokenizer(corpus: AnyCorpus, settings: TokenizerSettings) -> CodecTokenizer:
    """Return the tokenizer of the corpus's training split, from the cache if it is there."""
    codec, vocab_size, normalize = Codec.parse(settings.codec), settings.vocab_size, settings.normalize
    max_chars = min(settings.max_tokenizer_chars, corpus.train.num_chars)
    recipe = [corpus.fingerprint, codec_flags(codec), vocab_size, max_chars, normalize]
    if corpus.is_tuning:
        recipe.append(["tuning", corpus.train.num_chars])
    key = digest([*recipe, TOKENIZER_VERSION, unicodedata.unidata_version])
    folder = settings.cache_root() / "tokenizers" / key[:24]
    if not (folder / FILE_NAME).is_file():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with Lock(folder / ".lock", f"the tokenizer {folder}"):
                if not (folder / FILE_NAME).is_file():
                    text = read_training_split(corpus.train, codec, max_chars, normalize)
                    note(f"Learning up to {vocab_size:,} tokens from {len(text.matches):,} distinct pieces")
                    tokenizer_of(codec, learn_vocabulary(text, codec, vocab_size), normalize).save(folder)
        except OSError as error:
            raise FzError(f"Cannot write to {folder}: {error.strerror}. Choose another cache_dir.") from error
    return Tokenizer.load(folder)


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

    def documents(progress: Progress) -> Iterator[str]:
        for document in split.documents(max_chars):
            yield document
            progress.advance(len(document))

    with Progress("Counting pieces", min(max_chars, split.num_chars), "characters") as progress:
        return read_training_text(documents(progress), codec, nfc=normalize)
