"""What each token of any tokenizer spells, which is all that sharing and moving embeddings need to know."""

from fz.codec import Tokenizer
from fz.codec.tokenizer import token_names
from fz.codec.vocabulary import FIRST_TEXT_ID
from fz.foreign_tokenizer import AnyTokenizer


def token_spellings(tokenizer: AnyTokenizer) -> list[str]:
    """Return each id's text, with its operators. A special token, or a part of a character, spells nothing."""
    if isinstance(tokenizer, Tokenizer):
        return [""] * FIRST_TEXT_ID + token_names(tokenizer)[FIRST_TEXT_ID:]
    # Some tokenizers drop the space that begins a text, so each token is read after another.
    before = tokenizer.encode("a")
    start = len(tokenizer.decode(before))
    texts = (tokenizer.decode([*before, token])[start:] for token in range(tokenizer.vocab_size))
    return ["" if "\ufffd" in text else text for text in texts]
