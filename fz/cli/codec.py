"""`fz encode`, `fz decode` and `fz explain`. They use argparse alone, which starts fastest."""

import argparse
import os
import sys
from typing import NoReturn

from fz.codec.codec import PRESETS, Codec
from fz.errors import FzError
from fz.runtime.terminal import printable


def encode(argv: list[str]) -> None:
    """Run `fz encode`."""
    arguments = _Parser("encode", "Encode UTF-8 text from standard input to standard output.").parse_args(argv)
    _write(read_codec(arguments.codec).encode(_read()))


def decode(argv: list[str]) -> None:
    """Run `fz decode`."""
    parser = _Parser("decode", "Decode an operator stream from standard input to standard output.")
    parser.add_argument(
        "--errors", choices=["strict", "ignore"], default="strict", help="ignore drops what is malformed"
    )
    arguments = parser.parse_args(argv)
    _write(read_codec(arguments.codec).decode(_read(), arguments.errors))


def explain(argv: list[str]) -> None:
    """Run `fz explain`."""
    parser = _Parser("explain", "List each piece or token of a text, with its operators by name. ␣ marks a space.")
    parser.add_argument("text", nargs="?", help="by default, standard input")
    parser.scheme.add_argument("--tokenizer", metavar="FOLDER", help="list the tokens of this tokenizer, or of a run's")
    arguments = parser.parse_args(argv)
    if arguments.tokenizer is None:
        list_lines = read_codec(arguments.codec).explain
    else:
        from fz.tokenizers.bpe import Tokenizer

        list_lines = Tokenizer.load(os.path.expanduser(arguments.tokenizer)).explain
    for line in list_lines(_read() if arguments.text is None else arguments.text):
        print(printable(line))


def read_codec(setting: str) -> Codec:
    """Return the codec that a flag gives as a preset's name, or as flags such as `{repeat: false}`."""
    if not setting.lstrip().startswith("{"):
        return Codec.preset(setting)
    import yaml

    from fz.runtime.config_files import load_yaml

    try:
        return Codec.parse(load_yaml(setting, "The codec"))
    except yaml.YAMLError:
        raise FzError(f"Cannot read the codec flags {setting!r}. Write them like '{{repeat: false}}'.") from None


class _Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str) -> None:
        super().__init__(prog=f"fz {command}", description=description)
        self.scheme = self.add_mutually_exclusive_group()
        self.scheme.add_argument("--codec", default="paper", help=f"{', '.join(PRESETS)}, or flags (default: paper)")

    def error(self, message: str) -> NoReturn:
        raise FzError(f"{message}. See `{self.prog} --help`.")


def _read() -> str:
    """Read bytes, so that line ends and a UTF-8 byte-order mark come back from `decode` as they were."""
    data = sys.stdin.buffer.read()
    try:
        return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8")
    except UnicodeDecodeError as error:
        raise FzError(
            f"Standard input is not {error.encoding.upper()} text (byte {error.start}). Convert it with iconv."
        ) from error


def _write(text: str) -> None:
    sys.stdout.buffer.write((printable(text) if sys.stdout.isatty() else text).encode())
