"""Show the tokens of a text."""

from fz.codec.codec import operators_of, visible
from fz.codec.decoder import bracket_operators
from fz.codec.tokenizer import Tokenizer, token_names, token_parts


def explain_tokens(tokenizer: Tokenizer, text: str) -> list[str]:
    """Return a line for each token: its id, its text with the operators named, and the parts of a phrase."""
    names, parts = token_names(tokenizer), token_parts(tokenizer)
    has_operators = bool(operators_of(tokenizer.codec))

    def show(token: int) -> str:
        return visible(bracket_operators(names[token]) if has_operators else names[token])

    width = len(str(tokenizer.vocab_size - 1))
    lines = []
    for token in tokenizer.encode(text):
        made_of = " + ".join(map(show, parts[token]))
        lines.append(f"{token:>{width}}  {show(token)}" + (f"  =  {made_of}" if len(parts[token]) > 1 else ""))
    return lines
