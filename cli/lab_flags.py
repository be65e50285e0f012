"""The flags of sweep, plot and reproduce."""

from qke.cli.flags import Commands


def add_commands(commands: Commands) -> None:
    pass
