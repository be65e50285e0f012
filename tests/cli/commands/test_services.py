import json
import socket
import subprocess
import sys
import tomllib

import pytest

from support.services import Services, qke, wait_until

pytestmark = pytest.mark.slow


def test_init_gives_each_party_its_own_secrets_alone(tmp_path):
    assert qke("init", tmp_path, "--port-base", 9100, "--qber", "3%").returncode == 0

    def names(folder):
        return {path.name for path in (tmp_path / folder).iterdir()}

    def config(role):
        return tomllib.loads((tmp_path / role / "config.toml").read_text())

    for role in ("alice", "bob", "channel"):
        assert {name for name in names(role) if name.endswith(".key")} == {f"{role}.key"}
    assert "keys.db" not in names("channel")
    applications = {f"{side}-app.{kind}" for side in ("alice", "bob") for kind in ("crt", "key")}
    assert names("apps") == {"ca.crt", *applications}
    addresses = [config(role)["listen"] for role in ("channel", "bob")]
    addresses += [config(role)["api_listen"] for role in ("alice", "bob")]
    assert addresses == [f"127.0.0.1:{port}" for port in range(9100, 9104)]
    assert config("channel")["qber"] == 0.03


def test_init_never_overwrites(tmp_path):
    qke("init", tmp_path)
    store = (tmp_path / "alice" / "keys.db").read_bytes()

    again = qke("init", tmp_path)

    assert again.returncode == 2
    assert "never overwrites" in again.stderr
    assert (tmp_path / "alice" / "keys.db").read_bytes() == store


def test_three_commands_fill_the_pool_and_status_shows_it(tmp_path):
    settings = {"code": "PG1(2,5)", "round_bits": 100_000, "pool_capacity_bits": 300_000}
    with Services(tmp_path, **settings).start_all() as link:
        wait_until(lambda: link.status("alice")["pool_bits"] >= 300_000)
        assert [link.stop(role) for role in ("alice", "bob", "channel")] == [0, 0, 0]
        alices, bobs = (
            json.loads(qke("status", "--config", link.config(role), "--json").stdout)
            for role in ("alice", "bob")
        )

        assert alices["last_round"] == bobs["last_round"] > 1
        assert (
            alices["pool_bits"]
            == bobs["pool_bits"]
            == alices["pool_by_protocol"]["improved"]["bits"]
        )
        assert f"{bobs['pool_bits']:,} bits" in qke("status", "--config", link.config("bob")).stdout
        assert "round 2: PG1(2,5), error rate" in link.log("alice")


def test_stored_key_remembers_its_protocol_and_epsilon(tmp_path):
    with Services(tmp_path, round_bits=300_000) as link:
        link.start("channel")
        link.start("bob", "--epsilon=none")
        runs = [
            json.loads(qke("alice", "--config", link.config("alice"), "--json", *flags).stdout)
            for flags in (["--rounds=1", "--epsilon=none"], ["--rounds=3", "--protocol=finite-key"])
        ]
        status = link.status("bob")

    made = runs[1]["rounds"] - runs[1]["rounds_aborted"]
    assert status["pool_by_protocol"]["improved"]["epsilon"] is None
    assert status["pool_by_protocol"]["finite-key"]["epsilon"] == pytest.approx(
        1e-10, rel=0.01, abs=0
    )
    assert status["epsilon_sum"] == pytest.approx(made * 1e-10, rel=0.01, abs=0)


@pytest.mark.parametrize(("role", "port"), [("channel", "channel"), ("alice", "alice_api")])
def test_a_taken_port_gets_one_line(tmp_path, role, port):
    link = Services(tmp_path, code="PG1(2,5)")
    with socket.create_server(("127.0.0.1", getattr(link.ports, port))):
        run = qke(role, "--config", link.config(role))

    assert run.returncode == 2
    (line,) = run.stderr.splitlines()
    assert f"{getattr(link.ports, port)}: the port is taken" in line


@pytest.mark.parametrize("text", ["qber = = 2", 'version = 1\nrole = "bob"', None])
def test_a_broken_config_gets_one_line(tmp_path, text):
    if text:
        (tmp_path / "config.toml").write_text(text)

    run = qke("channel", "--config", tmp_path / "config.toml")

    assert run.returncode == 2
    (line,) = run.stderr.splitlines()
    assert "config.toml" in line


def test_help_loads_no_heavy_library():
    # A service lists its config's keys, which takes pydantic.
    program = (
        "import contextlib, sys; from qke.cli.commands import COMMANDS, build_parser\n"
        "for name in COMMANDS.keys() - {'alice', 'bob', 'channel', 'node'}:\n"
        "    with contextlib.suppress(SystemExit): build_parser().parse_args([name, '--help'])\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    command = [sys.executable, "-P", "-c", program]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()

    assert "qke.cli.commands.sweep" in loaded
    assert not {"numpy", "numba", "pydantic", "rich", "aiohttp", "cryptography"} & set(loaded)
