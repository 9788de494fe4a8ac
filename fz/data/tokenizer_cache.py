"""Learn a corpus's tokenizer once, and share it among runs."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict

from filelock import FileLock

from fz.codec import Codec, Tokenizer
from fz.codec.tokenizer import FILE_NAME, FORMAT_VERSION
from fz.codec.vocabulary import count_matches, learn_vocabulary
from fz.data.settings import TokenizerSettings
from fz.data.staged.corpus import Corpus, Split
from fz.errors import FzError
from fz.storage import digest
from fz.terminal import Progress, note


def learn_tokenizer(corpus: Corpus, settings: TokenizerSettings) -> Tokenizer:
    """Return the tokenizer of the corpus's training split, from the cache if it is there."""
    codec, vocab_size, normalize = Codec.parse(settings.codec), settings.vocab_size, settings.normalize
    max_chars = min(settings.max_tokenizer_chars, corpus.train.num_chars)
    recipe = [corpus.fingerprint, asdict(codec), vocab_size, max_chars, normalize]
    key = digest([*recipe, FORMAT_VERSION, unicodedata.unidata_version])
    folder = settings.cache_root() / "tokenizers" / key[:24]
    if not (folder / FILE_NAME).is_file():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / ".lock"):
                if not (folder / FILE_NAME).is_file():
                    matches = count_training_matches(corpus.train, max_chars, normalize)
                    note(f"Learning up to {vocab_size:,} tokens from {len(matches):,} distinct pieces")
                    Tokenizer(codec, learn_vocabulary(matches, codec, vocab_size), normalize).save(folder)
        except OSError as error:
            raise FzError(f"Cannot write to {folder}: {error.strerror}. Choose another cache_dir.") from error
    return Tokenizer.load(folder)


def count_training_matches(split: Split, max_chars: int, normalize: bool) -> Counter[str]:
    """Count the pieces of a fair sample of `split`, showing progress."""

    def documents(progress: Progress) -> Iterator[str]:
        for document in split.documents(max_chars):
            yield document
            progress.advance(len(document))

    with Progress("Counting pieces", min(max_chars, split.num_chars), "characters") as progress:
        return count_matches(documents(progress), nfc=normalize)
