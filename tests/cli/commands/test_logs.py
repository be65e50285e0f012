"""A JSON log holds nothing but JSON, whatever the libraries have to say."""

import json
import subprocess
import sys

from support.services import PATIENCE, Services

# The real command, with a service that makes the libraries speak.
NOISY_CHANNEL = """
import asyncio, socket, sys, warnings
from qke.channel import service
from qke.cli.main import run

async def serve(*_):
    near, _far = socket.socketpair()
    _reader, writer = await asyncio.open_connection(sock=near)
    writer.transport.abort()
    for _ in range(10):
        writer.transport.write(b"for a peer that has died")
    warnings.warn("a library warns")
    asyncio.get_running_loop().call_soon(int, "the value may be secret")
    await asyncio.sleep(0)

service.serve = serve
sys.exit(run(sys.argv[1:]))
"""


def test_what_libraries_say_becomes_events(tmp_path):
    config = Services(tmp_path, log_format="json").config("channel")
    command = [sys.executable, "-P", "-c", NOISY_CHANNEL, "channel", f"--config={config}"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, run.stderr) == (0, "")

    warning, failure = map(json.loads, run.stdout.splitlines())
    assert warning["event"] == failure["event"] == "problem"
    assert "a library warns" in warning["message"]
    assert "Exception in callback int" in failure["message"] and "ValueError" in failure["message"]
    assert "secret" not in run.stdout
