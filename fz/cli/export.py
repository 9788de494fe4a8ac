"""`fz export`."""

from pathlib import Path

from fz.cli.parser import Parser
from fz.runtime.terminal import printable


def export(argv: list[str]) -> None:
    """Run `fz export`."""
    parser = Parser("export", "Write a Hugging Face model folder that works without fz.")
    parser.add_argument("run", help="A run folder, a checkpoint, or an earlier export.")
    parser.add_argument("folder", help="The folder to make.")
    arguments = parser.parse_args(argv)

    from fz.export.folder import export as write_export
    from fz.runtime.launch import quiet_job

    with quiet_job():
        write_export(arguments.run, Path(arguments.folder).expanduser())
    print(printable(f"Exported to {arguments.folder}. Its README.md shows how to load it."))
