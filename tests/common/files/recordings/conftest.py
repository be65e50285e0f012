import pytest

from qke.common.files import text
from qke.common.files.recordings.readers import open_recording


@pytest.fixture(params=[None, 1000], ids=["one block", "many blocks"])
def path(request, tmp_path, monkeypatch):
    if request.param:
        monkeypatch.setattr(text, "_CHUNK_CHARACTERS", request.param)
    return tmp_path / "alice.csv"


@pytest.fixture
def read(path):
    def read(content, role=None, columns=None, format="auto"):
        path.write_text(content)
        return open_recording(path, format, "big", role, columns)

    return read
