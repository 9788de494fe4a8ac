"""`fz export`."""

from pathlib import Path

from fz.cli.parser import Parser
from fz.runtime.terminal import printable


def export(argv: list[str]) -> None:
    """Run `fz export`."""
    parser = Parser("export", "Write a Hugging Face model folder that works without fz, or a GGUF file.")
    parser.add_argument("run", help="A run folder, a checkpoint, or an earlier export.")
    parser.add_argument("folder", help="The folder to make or, with --format gguf, the file.")
    parser.add_argument("--format", default="hf", choices=["hf", "gguf"], help="For transformers, or for llama.cpp.")
    arguments = parser.parse_args(argv)

    from fz.export.folder import export as write_export
    from fz.export.gguf_file import export_gguf
    from fz.runtime.launch import quiet_job

    target, remark = Path(arguments.folder).expanduser(), "Its README.md shows how to load it."
    with quiet_job():
        if arguments.format == "gguf":
            remark = export_gguf(arguments.run, target)
        else:
            write_export(arguments.run, target)
    print(printable(f"Exported to {arguments.folder}. {remark}"))
