"""Which callers of an HTTP server are dropped, and when."""

import asyncio

import pytest
from aiohttp import web

from qke.common.settings import Address
from qke.common.transport import http, listener
from qke.lab.link import free_ports

REQUEST = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"
HALF_A_BODY = b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{"


def serving(visit):
    async def main():
        may_answer = asyncio.Event()

        async def answer(request):
            await request.read()
            if request.path == "/slow":
                await may_answer.wait()
            return web.Response(body=bytes(1 << 26) if request.path == "/large" else b"ok")

        async def call(sent):
            reader, writer = await asyncio.open_connection(*address)
            writer.write(sent)
            writers.append(writer)
            return reader

        app, address, writers = web.Application(), Address(*free_ports().monitor("bob")), []
        app.router.add_route("*", "/{path:.*}", answer)
        async with asyncio.timeout(60), http.serve_http(app, address, "listen"):
            await visit(call, may_answer)
            for writer in writers:
                writer.close()

    asyncio.run(main())


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(listener, "_SWEEP_SECONDS", 0.02)
    for module in (listener, http):
        monkeypatch.setattr(module, "PATIENCE", 0.5)


def test_only_a_caller_who_waits_for_the_service_has_no_deadline(impatient, monkeypatch):
    monkeypatch.setattr(http, "_IDLE_SECONDS", 0.6)

    async def visit(call, may_answer):
        patient = await call(REQUEST.replace(b"/", b"/slow", 1))
        deaf = await call(REQUEST.replace(b"/", b"/large", 1))
        others = [await call(sent) for sent in (b"", REQUEST[:9], HALF_A_BODY, REQUEST)]
        assert [(await each.read())[-2:] for each in others] == [b"", b"", b"", b"ok"]
        await (await call(b"")).read()
        assert len(await deaf.read()) < 1 << 26
        may_answer.set()
        await patient.readuntil(b"\r\n\r\nok")

    serving(visit)


def test_strangers_displace_one_another_and_then_the_longest_idle(monkeypatch):
    monkeypatch.setattr(http, "MOST_OTHERS", 8)

    async def visit(call, may_answer):
        async def served():
            await (reader := await call(REQUEST)).readuntil(b"\r\n\r\nok")
            return reader

        busy, idle = await call(REQUEST.replace(b"/", b"/slow", 1)), await served()
        strangers = [await call(b"") for _ in range(30)]
        await served()
        assert [await each.read() for each in strangers[:25]] == [b""] * 25
        assert not idle.at_eof()
        for _ in range(8):
            await served()
        assert await idle.read() == b""
        may_answer.set()
        await busy.readuntil(b"\r\n\r\nok")

    serving(visit)
