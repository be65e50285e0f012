import pytest

from support.applications import SMALL, Application, wait_until_full
from support.services import Services


@pytest.fixture(scope="session")
def shared_link(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("link"), log_format="json", **SMALL) as link:
        yield link.start_all()


@pytest.fixture
def link(shared_link):
    wait_until_full(shared_link)
    return shared_link


@pytest.fixture
def alice(link):
    return Application(link, "alice")


@pytest.fixture
def bob(link):
    return Application(link, "bob")
