"""The plugin, in a run of pytest of its own."""

import subprocess
import sys
import textwrap

import pytest

from support.services import PATIENCE


def run_pytest(folder, source, *flags):
    (folder / "test_theirs.py").write_text(textwrap.dedent(source))
    command = [sys.executable, "-m", "pytest", "-p", "qke.testing.plugin", "--strict-markers"]
    done = subprocess.run(
        [*command, *flags], cwd=folder, capture_output=True, text=True, timeout=PATIENCE
    )
    return done.stdout


def test_it_loads_nothing_heavy(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    source = """
        import sys

        def test_modules():
            assert "qke.testing.plugin" in sys.modules
            assert not {"numpy", "pydantic", "aiohttp", "msgpack", "qke.common"} & set(sys.modules)
    """
    assert "1 passed" in run_pytest(tmp_path, source)


@pytest.mark.slow
def test_failures_show_the_flow_under_xdist(tmp_path):
    source = """
        import pytest
        from qke.testing import MemoryLink

        pytestmark = pytest.mark.qke(protocol="finite-key", eve=1)

        @pytest.mark.qke(eve=0)
        def test_markers(qke_link):
            assert qke_link.run_round().report["protocol"] == "finite-key"

        def test_own_link():
            link = MemoryLink()
            link.run_round()
            assert link.messages[4].fields == link.alice.key

        @pytest.mark.qke(eve=0)
        def test_unfired(qke_services):
            qke_services.fail("alice", count=2)

        @pytest.mark.qke(eve=0)
        def test_own_failure(qke_services):
            qke_services.fail("alice")
            assert not qke_services.alice.key
    """
    output = run_pytest(tmp_path, source, "-n", "2")

    assert "3 failed, 1 passed in" in output
    assert output.count("qke message flow") == 3
    assert "faults scripted for alice never fired" in output
    assert " syndromes " in output and "\\x" not in output
