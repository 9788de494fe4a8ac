"""Learn a whole vocabulary: choose the operators, then the merges, then the phrases."""

from dataclasses import replace

import numpy as np

from fz.codec.codec import Codec
from fz.codec.learning.merges import learn_merges
from fz.codec.learning.operators import unprofitable_flags
from fz.codec.learning.phrases import learn_phrases
from fz.codec.learning.text import TrainingText
from fz.codec.stages.first import FirstStage
from fz.codec.vocabulary import FIRST_TEXT_ID, SEP_ID, Vocabulary, check_vocab_size, codec_chars, without_flags
from fz.errors import FzError


def learn_vocabulary(text: TrainingText, codec: Codec, vocab_size: int) -> Vocabulary:
    """Return at most `vocab_size` entries; fewer if the text runs out of merges. Equal input, equal result."""
    check_vocab_size(codec, vocab_size)
    if not text.matches:
        raise FzError("There is no text to learn a tokenizer from. Give at least one non-empty document.")
    num_free = vocab_size - FIRST_TEXT_ID - len(codec_chars(codec))
    num_phrases = min(round(codec.phrases * vocab_size), int(0.9 * num_free))  # characters need room too
    first_size = vocab_size - num_phrases

    dropped = unprofitable_flags(text.matches, codec, first_size) if codec.choose_operators else ()
    vocabulary = replace(learn_merges(text.matches, without_flags(codec, dropped), first_size), dropped=dropped)
    if not num_phrases:
        return vocabulary
    first_stage = FirstStage(codec, vocabulary)
    separator = np.array([SEP_ID], np.uint32)
    ids = np.concatenate([separator, *(np.append(first_stage.encode(part), separator) for part in text.passages)])
    phrases = learn_phrases(ids, vocabulary.first_stage_names(), num_phrases, codec.phrase_tokens)
    return replace(vocabulary, phrases=phrases)
