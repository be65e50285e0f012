"""The flags of cert."""

from qke.cli.flags import Commands


def add_commands(commands: Commands) -> None:
    pass
