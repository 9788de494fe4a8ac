"""The version of the scoring rules, and the names that a stored evaluation uses. It loads no torch."""

# 1: a cap took whole documents, and a malformed generation could pass the syntax test.
# 2: a cap is spread over places, and intervals treat a document's places as one cluster.
SCORING_VERSION = 2

KINDS = ("lower_words", "capitalised_words", "accented_words", "digits", "white_space", "punctuation", "other")
VARIANTS = ("upper", "lower", "unaccented")

# Figures of generations that are blind to the length of tokens, if a limit in characters ended the generations.
LENGTH_INDEPENDENT = (
    "text_collapsed_pct",
    "chars_pre_text_collapse",
    "empty_pct",
    "repetition_pct",
    "repetition_matched_pct",
    "valid_lines",
    "text_syntax_success_pct",
)
