"""The `fz` command. Each subcommand is imported only when it is run, so that the light ones start fast."""

import importlib
import sys
from collections.abc import Sequence

from fz import __version__
from fz.errors import FzError
from fz.runtime.child_process import stop_with_caller
from fz.runtime.terminal import discard, note

__all__ = ["main"]

# name: (module under fz.cli, function that takes the remaining arguments, summary)
_COMMANDS = {
    "fit": ("fit", "fit", "Stage a corpus, learn a tokenizer, train a model and evaluate it"),
    "check": ("fit", "check", "Tell whether this machine will do for a run, and estimate its time and memory"),
    "evaluate": ("evaluate", "evaluate", "Score a run, a checkpoint or a Hugging Face model"),
    "generate": ("generate", "generate", "Continue a prompt"),
    "compare": ("compare", "compare", "Train codecs side by side and report which is better"),
    "export": ("export", "export", "Write a Hugging Face model folder, or a GGUF file"),
    "corpus": ("corpus", "corpus", "Show what training would read from a source"),
    "vocab": ("vocab", "vocab", "Set tokenizers side by side, without training"),
    "tokenizer": ("vocab", "tokenizer", "Learn and save a tokenizer alone (fz tokenizer train)"),
    "tokenize": ("tokenize", "tokenize", "Write a source as shards of token ids, for another trainer"),
    "encode": ("codec", "encode", "Turn text into an operator stream"),
    "decode": ("codec", "decode", "Turn an operator stream back into text"),
    "explain": ("codec", "explain", "List the operators of a text by name"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for a user's mistake."""
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    stop_with_caller()
    try:
        return _dispatch(name, arguments)
    except FzError as error:
        note(f"fz: error: {error}")
        return 2
    except KeyboardInterrupt:
        note("fz: interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        discard(sys.stdout)
        return 0


def _dispatch(name: str, arguments: list[str]) -> int:
    if name in ("-h", "--help"):
        print("usage: fz COMMAND [options]\n\nLanguage models on the Functionalizer codec.\n\ncommands:")
        for command, (_, _, summary) in _COMMANDS.items():
            print(f"  {command:<11}{summary}")
        print("\n`fz COMMAND --help` lists a command's options; `fz --version` prints the version.")
        return 0
    if name == "--version":
        print(f"fz {__version__}")
        return 0
    if name not in _COMMANDS:
        raise FzError(f"Unknown command {name!r}. Choose from: {', '.join(_COMMANDS)}.")
    module, function, _ = _COMMANDS[name]
    status = getattr(importlib.import_module(f"fz.cli.{module}"), function)(arguments)
    sys.stdout.flush()
    return status or 0
