"""The real services on threads of this process, where they start at once and can be patched."""

import asyncio
import contextlib
import io
import threading
from concurrent.futures import ThreadPoolExecutor

from qke.channel import service as channel
from qke.common.log import Log
from qke.common.transport.lifetime import first_to_end
from qke.lab.party import observed_store, serve_party
from support.services import Services, wait_until

SMALL_ROUNDS = {"code": "EG1(2,4)", "qber": 0.01, "round_bits": 10_000, "round_interval": 0.1}


class Threads(Services):
    """`run` puts a service on a thread with its own event loop. `start` still makes a process."""

    def __init__(self, folder, **settings):
        super().__init__(folder, 10_000, **SMALL_ROUNDS | settings)
        self.endings, self._stops, self._logs = {}, {}, {}
        self._threads = ThreadPoolExecutor(3)

    def __exit__(self, *error):
        super().__exit__(*error)
        for stop in self._stops.values():
            stop.set()
        self._threads.shutdown()

    def run(self, *roles, rounds=None, **overrides):
        """Returns once each of them listens, or has ended."""
        for role in roles:
            self._stops[role], self._logs[role] = threading.Event(), io.StringIO()
            service = self._serve(role, self.settings(role, **overrides), rounds)
            self.endings[role] = self._threads.submit(asyncio.run, service)
            wait_until(lambda role=role: self.endings[role].done() or self.monitor(role, "health"))
        return self

    def end(self, *roles):
        for role in roles:
            self._stops[role].set()
            self.endings.pop(role).result()

    def said(self, role):
        return self._logs[role].getvalue()

    def all_run(self):
        for ending in self.endings.values():
            assert not ending.done(), f"a service has ended: {ending.exception()!r}"
        return True

    def await_key(self, rounds=1):
        def committed():
            totals = self.status("bob")["totals"]
            return totals["rounds"] - totals["rounds_aborted"]

        goal = committed() + rounds
        wait_until(lambda: self.all_run() and committed() >= goal)

    def await_words(self, role, words):
        wait_until(lambda: words in self.said(role))

    async def _serve(self, role, config, rounds):
        async def until_stopped(stop):
            while not stop.is_set():
                await asyncio.sleep(0.05)

        log = Log(role, "text", self._logs[role])
        with contextlib.ExitStack() as stack:
            if role == "channel":
                service = channel.serve(config, log)
            else:
                observer = stack.enter_context(observed_store(role, config, log))
                service = serve_party(config, observer, rounds)
            await first_to_end(service, until_stopped(self._stops[role]))
