import pytest


@pytest.fixture
def path(tmp_path):
    """Without an ending, so that only the content can tell the format."""
    return tmp_path / "code"
