"""A link with a pool full of `improved` key changes to finite-key."""

import pytest

from qke.cli.main import run
from support.applications import Application, wait_until_full
from support.threads import Threads

CAPACITY = 1 << 14
FINITE = 'protocol = "finite-key"\n'


@pytest.mark.slow
def test_old_key_is_served_with_a_warning_then_withheld_then_served_again(tmp_path, capsys):
    def restart(role, lines):
        link.end(role)
        link.config(role).write_text(configs[role] + lines)
        link.run(role, code="auto", round_bits=200_000)

    def next_key_from():
        """Which protocols' share of the pool a draw takes from. It is collected at Bob."""
        wait_until_full(link)
        before = link.status("bob")["pool_by_protocol"]
        keys = alice.take(size=8)
        assert bob.get(keys) == keys
        after = link.status("bob")["pool_by_protocol"]
        return [name for name in before if after[name]["bits"] == before[name]["bits"] - 8]

    with Threads(tmp_path, pool_capacity_bits=CAPACITY) as link:
        configs = {role: link.config(role).read_text() for role in ("alice", "bob")}
        configs = {role: text.replace("EG1(2,4)", "auto") for role, text in configs.items()}
        alice, bob = Application(link, "alice"), Application(link, "bob")
        wait_until_full(link.run("channel", "bob", "alice"))
        restart("alice", FINITE)
        link.await_words("alice", "unless you set require_epsilon")
        assert run(["status", "--config", str(link.config("alice"))]) == 0
        assert "unless you set require_epsilon" in capsys.readouterr().out
        assert "require_epsilon" in link.monitor("alice", "state")["warning"]
        wait_until_full(link)
        early, old_bits = alice.take(size=8), link.status("bob")["pool_bits"]

        link.end("alice")
        restart("bob", f"{FINITE}require_epsilon = true\n")
        assert bob.call("status")[1]["stored_key_count"] == 0
        assert "require_epsilon" in bob.ask_for(early)[1]["message"]
        link.run("alice", round_bits=200_000)
        assert next_key_from() == ["finite-key"]
        assert "require_epsilon" in bob.ask_for(early)[1]["message"]
        for role in ("alice", "bob"):
            state = link.status(role)
            assert (state["pool_bits_without_epsilon"], state["withheld_bits"]) == (0, old_bits)

        restart("bob", FINITE)
        link.await_words("bob", "back in use")
        assert bob.get(early) == early
        assert link.status("bob")["pool_by_protocol"]["improved"]["bits"] == old_bits


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--protocol", "original"], "original makes no key with an ε"),
        (["--epsilon", "none"], "require_epsilon needs an ε"),
        (["--code", "PG1(2,5)"], "c is too small"),
    ],
)
def test_it_needs_rounds_that_can_have_one(tmp_path, capsys, monkeypatch, flags, complaint):
    assert run(["init", str(tmp_path)]) == 0
    monkeypatch.setenv("QKE_REQUIRE_EPSILON", "true")
    assert run(["alice", "--config", str(tmp_path / "alice" / "config.toml"), *flags]) == 2
    assert complaint in capsys.readouterr().err


def test_the_operator_erases_withheld_key(tmp_path, capsys):
    erase = ["keys", "erase-withheld", str(tmp_path), "--side=bob"]
    with Threads(tmp_path, pool_capacity_bits=CAPACITY) as link:
        assert run(erase) == 0 and "No key is withheld" in capsys.readouterr().out
        link.run("channel", "bob", "alice").await_key()
        link.end("bob", "channel")
        strict = {"protocol": "finite-key", "code": "auto", "require_epsilon": True}
        link.run("bob", **strict).await_words("alice", "withholds")
        assert run(erase) == 1 and "stop that one first" in capsys.readouterr().err
        link.end("bob")
        assert run(erase) == 0 and link.status("alice")["withheld_bits"]
        link.run("bob", **strict).await_words("alice", "withheld bits")
        assert [link.status(role)["withheld_bits"] for role in ("alice", "bob")] == [0, 0]
