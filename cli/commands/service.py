"""`qke alice`, `qke bob` and `qke channel`. Each imports only what its own role needs."""

import signal
import sys
from argparse import Namespace
from functools import partial

from qke.cli.choices import uses_pulses
from qke.cli.start_up import defer_numpy_extras
from qke.common.files.config import ConfigFile
from qke.common.log import Log
from qke.common.settings import CONFIGS
from qke.common.transport.lifetime import run_service, stop_with_standard_input, survive_hangups


def run(arguments: Namespace) -> int:
    # Until the event loop takes over, nothing needs tidying.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if arguments.supervised:
        stop_with_standard_input()
    role = arguments.command
    uses_pulses(arguments)  # refuses flags that contradict one another
    config = ConfigFile(arguments.config).load(role, CONFIGS[role], vars(arguments))
    log = Log(role, config.log_format, sys.stderr if getattr(arguments, "json", False) else None)
    survive_hangups(partial(log.event, "notice"))
    with log.hearing_libraries():
        if role == "channel":
            from qke.channel.service import serve

            run_service(serve(config, log))
            return 0
        defer_numpy_extras()
        from qke.cli.commands.party import run_party

        return run_party(role, config, log, arguments)
