"""The arguments of every command that reads a corpus."""

from fz.cli.parser import Parser
from fz.data.sources.named import NAMES
from fz.data.sources.source import Source


def add_source_arguments(parser: Parser, settings: type[Source] = Source) -> None:
    """Add a positional SOURCE and the flags of `settings`. `read_settings` reads them back."""
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help=f"A file, a folder, a glob, a hub dataset (owner/name), or one of: {', '.join(NAMES)}.",
    )
    parser.add_settings(settings, "source")
