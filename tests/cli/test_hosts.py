"""What the command does on hosts unlike the developer's."""

import asyncio
import signal
import socket
import subprocess
import sys

import pytest

from qke.cli.commands import build_parser
from qke.cli.main import run
from qke.common.defaults import flag
from qke.common.errors import InputError
from qke.common.settings import CONFIGS, parse_address, parse_listen_address
from support.services import Services, wait_until


@pytest.mark.parametrize(
    "use", ["from qke.cli.main import main; main()", "import qke; qke.run_protocol"]
)
def test_windows_is_named(use):
    program = f"import sys; sys.modules['fcntl'] = None; {use}"
    command = [sys.executable, "-P", "-c", program, "demo"]
    ended = subprocess.run(command, capture_output=True, text=True)
    lines = ended.stderr.splitlines()
    assert ended.returncode == 1 and "on Windows, use WSL 2" in lines[-1]
    assert len(lines) == 1 or "run_protocol" in use


def test_sighup_is_logged_and_the_service_carries_on(tmp_path):
    with Services(tmp_path) as link:
        link.start("channel")
        wait_until(lambda: link.monitor("channel", "health"))
        link.processes["channel"].send_signal(signal.SIGHUP)
        wait_until(lambda: "SIGHUP" in link.log("channel"))
        wait_until(lambda: link.monitor("channel", "health"))
        assert link.stop("channel") == 0


def test_a_star_means_every_interface_of_both_families():
    async def addresses():
        # Bound, but never listening.
        interface = parse_listen_address("*:7401").interface
        server = await asyncio.start_server(print, interface, 0, start_serving=False)
        async with server:
            return {each.getsockname()[0] for each in server.sockets}

    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        pytest.skip("this kernel has no IPv6")
    assert asyncio.run(addresses()) == {"0.0.0.0", "::"}
    with pytest.raises(InputError, match="not an address"):
        parse_address("*:7401")


@pytest.mark.parametrize("role", CONFIGS)
def test_every_config_key_has_a_flag(role, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([role, "--help"])
    words = capsys.readouterr().out.split()
    lacking = {key for key in CONFIGS[role].model_fields if flag(key) not in words}
    assert lacking == (set() if role == "channel" else {"for_tests"})


def test_a_keys_flag_overrides_the_config_and_is_checked(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    config = Services(tmp_path).config("bob")
    assert run(["bob", f"--config={config}", "--key-lifetime=-1"]) == 2
    assert capsys.readouterr().err.startswith("qke: --key-lifetime: ")


def loaded_by(program):
    command = [sys.executable, "-P", "-c", f"import sys; {program}; print(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).split())


@pytest.mark.slow
@pytest.mark.parametrize(("role", "other"), [("alice", "bob"), ("bob", "alice")])
def test_a_party_loads_nothing_that_its_role_never_uses(role, other):
    loaded = loaded_by(
        f"import qke.cli.commands.service, qke.cli.commands.party, qke.{role}.service"
    )
    assert f"qke.{role}.session" in loaded
    unused = {f"qke.{other}", "aiohttp", "rich", "pyarrow", "scipy.io"}
    assert not unused & loaded


def test_the_channel_loads_no_compiler():
    assert not {"numba", "aiohttp", "scipy"} & loaded_by("import qke.channel.service")


def test_a_demo_that_is_refused_leaves_no_party_standing_by():
    script = (
        "import psutil; from qke.cli.main import run; "
        "print(run(['demo', '--web-port=1'], may_fork=True), psutil.Process().children())"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == "2 []\n"
