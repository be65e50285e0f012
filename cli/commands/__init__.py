"""The table of commands. A command's module has `add_flags(command)` and `run(arguments)`.

Its --help imports it, so it imports whatever is slow inside the functions that need it.
"""

from functools import partial
from importlib import import_module

from qke.cli.flags import Parser, add_command

# Each command's module and summary, in the order of --help.
COMMANDS = {
    "demo": ("demo", "run all three services here and compare the keys"),
    "init": ("init", "make the certificates, configs and stores of a link"),
    "alice": ("service", "run Alice's service"),
    "bob": ("service", "run Bob's service"),
    "channel": ("service", "run the simulated quantum channel"),
    "network": ("network", "set up or run a network of trusted nodes"),
    "node": ("service", "run a network's trusted node"),
    "status": ("status", "show a party's pool, totals and last abort"),
    "trace": ("trace", "draw a trace of messages as a sequence diagram"),
    "keys": ("keys", "draw keys on one side, collect them on the other"),
    "web": ("web", "serve the live page of a link that is running"),
    "preshare": ("preshare", "top up or revive the preshared key"),
    "cert": ("cert", "issue, renew, revoke and list a link's certificates"),
    "record": ("record", "write a simulated pair of recordings"),
    "inspect": ("inspect", "show what a recording holds, and the key to expect from it"),
    "code": ("code", "show or export a code, or list the paper's"),
    "rate": ("rate", "print or plot the key rate to expect, with an ε"),
    "sweep": ("sweep", "simulate codes over a range of error rates"),
    "plot": ("plot", "draw a sweep's error rates and key rates"),
    "reproduce": ("reproduce", "regenerate the paper's tables and figures"),
    "bench": ("bench", "measure the decoders, the link and key delivery"),
}


def build_parser() -> Parser:
    parser = Parser(
        prog="qke",
        description="Quantum key expansion over a simulated channel. Start with `qke demo`.",
        epilog="Exit status: 0 done, 1 failed, 2 bad usage or input, 3 ran but made no key.",
    )
    parser.add_switch("--version", "print the version")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name, (_, summary) in COMMANDS.items():
        command = add_command(commands, name, summary)
        command.on_use = partial(_load, command, name)
    return parser


def _load(command: Parser, name: str) -> None:
    module = import_module(f"{__name__}.{COMMANDS[name][0]}")
    command.set_defaults(command=name, run=module.run)
    module.add_flags(command)
