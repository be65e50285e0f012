import pytest

from support.simulation.miniature import small_rounds


def pytest_addoption(parser):
    parser.addoption("--schedules", type=int, default=400, help="random schedules to simulate")
    parser.addoption("--first-seed", type=int, default=0, help="to split a long simulation")
    parser.addoption("--cuts", type=int, default=4, help="cuts at the tags of real services")
    parser.addoption("--kills", type=int, default=3, help="SIGKILLs of real services")


@pytest.fixture
def miniature():
    with small_rounds():
        yield
