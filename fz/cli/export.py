"""`fz export`."""

from pathlib import Path

from fz.cli.parser import Parser
from fz.errors import FzError
from fz.runtime.terminal import printable


def export(argv: list[str]) -> None:
    """Run `fz export`."""
    parser = Parser("export", "Write a Hugging Face model folder that works without fz, or a GGUF file.")
    parser.add_argument("run", help="A run folder, a checkpoint, or an earlier export.")
    parser.add_argument("folder", help="The folder to make, or a file that ends in .gguf.")
    parser.add_argument("--format", choices=["hf", "gguf"], help="For transformers or llama.cpp; by default as named.")
    arguments = parser.parse_args(argv)

    from fz.export.folder import export as write_export
    from fz.export.gguf_file import export_gguf
    from fz.runtime.launch import quiet_job

    target = Path(arguments.folder).expanduser()
    is_named_gguf = target.suffix.lower() == ".gguf"
    if is_named_gguf and arguments.format == "hf":
        raise FzError(f"{target} is named as a GGUF file. Leave out --format hf, or choose another name.")
    is_gguf = is_named_gguf or arguments.format == "gguf"
    with quiet_job():
        (export_gguf if is_gguf else write_export)(arguments.run, target)
    print(printable(f"Exported to {arguments.folder}.{' Its README.md shows how to load it.' * (not is_gguf)}"))
