"""Both ends of a failed handshake name its cause. The faulty certificates are openssl's."""

import asyncio
import io
import re
import ssl
from contextlib import suppress

import pytest

from qke.cli.main import run
from qke.common.errors import InputError, PeerError
from qke.common.log import Log
from qke.common.transport import handshake, sockets, tls
from support.openssl import Site
from support.services import Services
from support.threads import Threads

EXPIRED, EARLY = (-20, -10), (10, 20)


@pytest.fixture
def link(tmp_path):
    return Services(tmp_path / "link", seed_bits=64)


def replace_certificate(link, role, days):
    subject = f"/O=link/OU={role}/CN={role}"
    Site(link.folder / "ca").issue(
        link.folder / role / role, subject, days=days, extensions="server"
    )


def at_bob(link, visit):
    """What `visit(address)` returns, and the lines that Bob's listener logs meanwhile."""
    said, config = io.StringIO(), link.settings("bob")

    async def main():
        log = Log("bob", "text", said)
        context = tls.context(config, server=True, log=log)
        listening = sockets.listen(
            config.listen, context, ["alice"], lambda caller: caller.wait_closed(), 100, log
        )
        async with await listening:
            return await visit(config.listen)

    return asyncio.run(main()), said.getvalue().splitlines()


def failure(context):
    async def visit(address):
        with pytest.raises(PeerError) as caught:
            await sockets.dial(address, context, "bob", 100)
        return str(caught.value)

    return visit


def as_alice(link):
    return tls.context(link.settings("alice"), server=False)


@pytest.mark.parametrize("role", ["alice", "bob"])
@pytest.mark.parametrize(("days", "cause"), [(EXPIRED, "has expired"), (EARLY, "not yet valid")])
def test_both_ends_name_a_certificate_out_of_its_time(link, role, days, cause):
    replace_certificate(link, role, days)
    hers, (his,) = at_bob(link, failure(as_alice(link)))
    holders, judges = (hers, his) if role == "alice" else (his, hers)
    assert all(words in holders for words in (cause, "clock", "our certificate"))
    assert all(words in judges for words in (cause, "clock", "its certificate"))
    with pytest.raises(InputError, match=f"{cause}.*this host's clock"):
        tls.own_holder(link.settings(role), role)


def test_both_ends_name_a_stranger(link, tmp_path):
    theirs = Services(tmp_path / "theirs", seed_bits=64).settings("alice")
    context = tls.context(theirs.model_copy(update={"ca": link.settings("bob").ca}), server=False)
    hers, (his,) = at_bob(link, failure(context))
    assert "does not trust our certificate's authority" in hers and "another link" in his


def test_a_caller_refuses_a_revoked_service(link):
    assert run(["cert", "revoke", str(link.folder), "bob"]) == 0
    assert "'bob' is revoked" in at_bob(link, failure(as_alice(link)))[0]
    with pytest.raises(InputError, match="is revoked"):
        tls.own_holder(link.settings("bob"), "bob")


def test_a_flood_is_logged_at_a_bounded_rate_and_hides_nothing_else(link, monkeypatch):
    anonymous, now = ssl.create_default_context(cafile=link.settings("bob").ca), [0.0]
    monkeypatch.setattr(handshake, "time", type("Clock", (), {"monotonic": lambda: now[0]}))

    async def plain_http(address):
        reader, writer = await asyncio.open_connection(*address)
        writer.write(b"GET / HTTP/1.1\r\n\r\n")
        with suppress(ConnectionError):
            await reader.read()
        writer.close()

    async def visit(address):
        for _ in range(40):
            await plain_http(address)
        await failure(anonymous)(address)
        now[0] = 61
        await plain_http(address)

    *flood, other, later = at_bob(link, visit)[1]
    assert len(flood) == 5 and all("plain HTTP" in line for line in flood)
    assert "sent no certificate" in other
    assert "35 more" in later
    assert all(re.search(r"called from 127\.0\.0\.1:\d+", line) for line in (*flood, other))


@pytest.mark.parametrize("answer", [None, b"", b"HTTP/1.1 502 Bad Gateway\r\n\r\n"])
def test_a_proxy_with_nobody_behind_it_is_named(link, answer):
    """One that passes TCP on, one that ends TLS, and one that speaks HTTP."""
    bob = link.settings("bob")

    async def proxy(reader, writer):
        await reader.read(1)
        writer.write(answer or b"")
        writer.close()

    async def main():
        context = None if answer is None else tls.context(bob, server=True)
        async with await asyncio.start_server(proxy, *bob.listen, ssl=context):
            return await failure(as_alice(link))(bob.listen)

    assert "as a proxy does while the service behind it is down" in asyncio.run(main())


@pytest.mark.parametrize(("days", "warnings"), [(29, 1), (31, 0)])
def test_a_service_warns_once_a_day_of_its_last_month(link, monkeypatch, days, warnings):
    replace_certificate(link, "bob", (-1, days))
    said, looks = io.StringIO(), []

    async def sleep(_seconds):
        looks.append(True)
        if len(looks) == 3:
            raise TimeoutError

    monkeypatch.setattr(asyncio, "sleep", sleep)
    with pytest.raises(TimeoutError):
        asyncio.run(tls.watch_own(link.settings("bob"), Log("bob", "text", said)))
    assert said.getvalue().count("in 28 day(s); run `qke cert renew`") == warnings
    assert said.getvalue().count("\n") == warnings


@pytest.mark.parametrize("code", [1000, 1011, 1014, None])
def test_only_an_orderly_close_before_the_greeting_hints_at_an_old_bob(tmp_path, code):
    async def hang_up(alice):
        await alice.recv()
        await alice.close(code) if code else alice.transport.abort()

    async def main(link):
        bob, log = link.settings("bob"), Log("proxy", "text", io.StringIO())
        context = tls.context(bob, server=True)
        async with await sockets.listen(bob.listen, context, ["alice"], hang_up, 1 << 16, log):
            await asyncio.to_thread(link.run, "alice")
            await asyncio.to_thread(link.await_words, "alice", "Bob runs behind any proxy")

    with Threads(tmp_path / "link") as link:
        asyncio.run(main(link))
        assert ("wire version 1" in link.said("alice")) == (code == 1000)
