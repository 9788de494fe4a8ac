"""Text that the tests make for themselves."""

import random

from hypothesis import strategies as st

from fz.codec import codec

PRESETS = list(codec.PRESETS)
FLAT_PRESETS = [name for name in PRESETS if not codec.Codec.preset(name).prefixes]
HARD_TEXTS = [
    "Héllo WÖRLD, ế ệ ẩ ǘ Ǖ e\u0301",
    "İstanbul ıI ẞß ǅǄǆ \u212aelvin \u212b ΣΊΣΥΦΟΣ σς ŉ ǰ ᾈ ﬁ Ⅻ Ⓐ",
    "getHTTPResponse XMLHttpRequest McDonald 'LLama I'VE DON'T 'REx URLs _A __B",
    "AbcAbcAbc Abcabcabc aaaa AAAA ééé ÉÉÉ ######## -=-=-=-= 000 \n\n\n\t\t\t   x",
    "\ue000\ue100\ue0b0Icon \ue200\ue000\ue003 \uefff\uefff\uefff \ufffd \uf000 \U000f0000",
    "[SEP] [PAD] <0x41> <|endoftext|> \x00\x1b[31m\x1c\x7f\r\n\x85\u00a0\u2028 \u3000",
    "中文と日本語 Привет ЁЖ مرحبا हिन्दी 😀😀😀 «Bonjour» —Why 𐐀𐐨𐐨",
    "a" * 254 + "BC" + "d" * 20 + " " + "AB" * 130 + "cd " + "x" * 600,
]

_ATOMS = [*"aAbBsSéÉếİßσΣ中 \n\t\r'_#.1\ue000\ue100\ue411\ufffd\u0301\u00a0\u2003—", "'LL", "abc", "Ab", "  ", "HTTP"]
_runs = st.builds(
    lambda atoms, count: "".join(atoms) * count,
    st.lists(st.sampled_from(_ATOMS), max_size=4),
    st.sampled_from([1, 1, 1, 2, 3, 5, 130]),
)
tricky_text = st.lists(st.one_of(_runs, _runs, st.text(max_size=4)), max_size=8).map("".join)

_WORDS = ["value", "index", "name", "café", "result", "item", "total", "naïve", "count", "buffer", "node", "path"]


def python_documents(count, seed=0):
    """Return small Python modules with capitals, accents and repeats."""
    rng = random.Random(seed)

    def function():
        a, b, c = rng.sample(_WORDS, 3)
        return (
            f"def get{a.title()}{rng.randrange(100)}({b}, {c}=None):\n"
            f'    """Return the {a} of {b.title()}."""\n'
            f"    if {c} is None:\n        {c} = {a.upper()}_{b.upper()} + {rng.randrange(1000)}\n"
            f"    return {b}.{c}\n"
        )

    return [f"# {'-' * rng.randrange(3, 30)}\n" + "\n\n".join(function() for _ in range(3)) for _ in range(count)]


def _made_up_czech(seed):
    rng = random.Random(seed)
    stems, endings = (
        ["žlut", "příkr", "člověč", "dlouh", "městsk", "večern", "zámeck"],
        ["ý", "ého", "ými", "ou", "ých"],
    )
    return " ".join(rng.choice(stems) + rng.choice(endings) + rng.choice(["", "", ",", "…"]) for _ in range(60))


CZECH = [_made_up_czech(seed) for seed in range(60)]
