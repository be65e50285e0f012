"""`qke web`: the live page of a link that is already running."""

from argparse import Namespace

from qke.cli import flags


def add_flags(command: flags.Parser) -> None:
    command.epilog = (
        "An address that is left out comes from DIR's configs, or else is init's default."
    )
    flags.add_folder(command)
    command.add_value(
        "--listen",
        str,
        "HOST:PORT",
        "where to serve the page (127.0.0.1:7407)",
        default="127.0.0.1:7407",
    )
    command.add_value("--channel", str, "HOST:PORT", "the channel")
    for service, meaning in (("api", "key API"), ("monitor", "monitor")):
        for role in ("alice", "bob"):
            command.add_value(
                f"--{role}-{service}", str, "HOST:PORT", f"{role.title()}'s {meaning}"
            )


def run(arguments: Namespace) -> int:
    from qke.cli.link_folder import channel_address, service_address
    from qke.cli.web.link import PARTIES, Addresses, RemoteLink
    from qke.cli.web.server import serve_page
    from qke.cli.web.watch import Watch
    from qke.common.settings import parse_address
    from qke.common.transport.lifetime import run_service, survive_hangups

    folder, listen = arguments.folder, parse_address(arguments.listen)
    apis, monitors = (
        {
            role: service_address(folder, role, service, getattr(arguments, f"{role}_{service}"))
            for role in PARTIES
        }
        for service in ("api", "monitor")
    )
    link = RemoteLink(folder, Addresses(channel_address(folder, arguments.channel), apis, monitors))
    survive_hangups(lambda notice: print(notice, flush=True))
    # This link's key is somebody's, so the page draws none until it is asked to.
    run_service(serve_page(Watch(link, keep_busy=False), listen, "--listen"))
    return 0
