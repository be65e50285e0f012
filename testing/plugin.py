"""The pytest plugin. Every run of pytest loads it, so it imports a link only for its fixture."""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

from qke.testing import watching

if TYPE_CHECKING:
    from qke.testing import MemoryLink, RunningLink

_MOST_LINKS_SHOWN = 3


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "qke(**settings): settings for the fixtures qke_link and qke_services"
    )


@pytest.fixture
def qke_link(request: pytest.FixtureRequest) -> "MemoryLink":
    """A seeded qke.testing.MemoryLink. @pytest.mark.qke(qber=0.03) gives its settings."""
    from qke.testing import MemoryLink

    return MemoryLink(**_settings(request))


@pytest.fixture
def qke_services(request: pytest.FixtureRequest) -> "Iterator[RunningLink]":
    """A qke.testing.RunningLink that has key. @pytest.mark.qke(qber=0.03) gives its settings."""
    from qke.testing import RunningLink

    with RunningLink(**_settings(request)) as link:
        yield link
        # The test's own outcome has dealt with what was left over.
        link.reset()


def _settings(request: pytest.FixtureRequest) -> dict[str, Any]:
    """A test's marker overrides its class's, and that its module's."""
    settings: dict[str, Any] = {}
    for marker in request.node.iter_markers("qke"):
        if marker.args:
            pytest.fail("the marker qke takes keywords, as in qke(qber=0.03)", pytrace=False)
        settings = marker.kwargs | settings
    return settings


# The older kind of wrapper, since the newer one would stop every run of pytest 7.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol() -> Iterator[None]:
    outer, watching.links = watching.links, []
    yield
    watching.links = outer


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: pytest.Item) -> None:
    """After a test that passed. As the fixture ends, it would be too late to fail the test."""
    __tracebackhide__ = True
    if link := getattr(item, "funcargs", {}).get("qke_services"):
        link.check()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if not report.failed:
        return
    # A fixture of a wider scope may have made its link during an earlier test.
    fixtures = getattr(item, "funcargs", {}).values()
    given: list[Any] = [value for value in fixtures if isinstance(value, watching.Watched)]
    for link in list(dict.fromkeys([*(watching.links or ()), *given]))[-_MOST_LINKS_SHOWN:]:
        if count := len(link.messages):
            shown = min(count, watching.MOST_SHOWN)
            title = f"qke message flow, the last {shown} of {count}"
            report.sections.append((title, link.diagram(last=shown)))
