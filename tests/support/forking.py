"""Services as real processes that start at once: each is forked from one that has loaded it all."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from support.services import Services, wait_until


class _Forked:
    """As much of `Popen` as the tests use."""

    def __init__(self, ask, pid):
        self._ask, self.pid, self._status = ask, pid, None

    def poll(self):
        if self._status is None:
            self._status = self._ask("poll", self.pid)
        return self._status

    def wait(self, timeout=60):
        wait_until(lambda: self.poll() is not None, timeout)
        return self._status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


class ForkedServices(Services):
    def __enter__(self):
        # The services stop when this pipe closes, also if the test is killed.
        lifeline, self._lifeline = os.pipe()
        self._parent = subprocess.Popen(
            [sys.executable, "-P", "-m", "support.forking", str(lifeline)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[lifeline],
            text=True,
        )
        os.close(lifeline)
        return self

    def __exit__(self, *error):
        super().__exit__(*error)
        os.close(self._lifeline)
        self._parent.communicate()

    def start(self, role, *flags):
        arguments = [role, "--supervised", f"--config={self.config(role)}", *map(str, flags)]
        pid = self._ask("start", arguments, str(self.folder / f"{role}.log"))
        self.processes[role] = _Forked(self._ask, pid)
        return self.processes[role]

    def kill(self, role):
        self.processes[role].send_signal(signal.SIGKILL)
        self.processes[role].wait()

    def _ask(self, *request):
        print(json.dumps(request), file=self._parent.stdin, flush=True)
        return json.loads(self._parent.stdout.readline())


def _serve(lifeline):
    import gc

    import qke.channel.service
    import qke.cli.commands.party
    import qke.cli.commands.service
    import qke.common.delivery.etsi  # noqa: F401
    from qke.cli.main import run
    from qke.common.service.warm_up import warm_up

    warm_up("improved", decodes=True)
    gc.freeze()
    for verb, *details in map(json.loads, sys.stdin):
        if verb == "poll":
            pid, status = os.waitpid(details[0], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if pid else None
        elif not (answer := os.fork()):
            arguments, log = details
            with Path(log).open("a") as file:
                for source, target in ((lifeline, 0), (file.fileno(), 1), (file.fileno(), 2)):
                    os.dup2(source, target)
            os._exit(run(arguments))
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
