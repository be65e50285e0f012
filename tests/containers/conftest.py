"""One stack serves all these tests, since building and compiling take most of the time."""

import pytest

from support.base_image import base_image, run
from support.stack import Stack


@pytest.fixture(scope="session")
def started_stack(tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("stack"), base_image())
    try:
        stack.up()
        stack.fetch_certificates()
        yield stack
    except BaseException:
        stack.show_logs()
        raise
    finally:
        stack.compose("down", "--volumes", "--rmi", "local", "--remove-orphans")
        label = f"--filter=label=com.docker.compose.project={stack.name}"
        for listing in (("ps", "--all"), ("network", "ls"), ("volume", "ls")):
            assert not run("docker", *listing, "--quiet", label)


@pytest.fixture
def stack(started_stack, request):
    failures = request.session.testsfailed
    yield started_stack
    if request.session.testsfailed > failures:
        started_stack.show_logs()
