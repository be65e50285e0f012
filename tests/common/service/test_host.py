from pathlib import Path

import pytest

from qke.common.service import host

MOUNTS = """\
/dev/vda / ext4 rw 0 0
filer:/home /srv/our\\040lab nfs4 rw 0 0
/dev/vdb /srv/our\\040lab/scratch xfs rw 0 0
"""


@pytest.mark.parametrize(
    ("folder", "warns"),
    [("our lab/alice", True), ("our lab/scratch/alice", False), ("our laboratory", False)],
)
def test_a_store_on_a_network_file_system_gets_a_warning(tmp_path, monkeypatch, folder, warns):
    (tmp_path / "mounts").write_text(MOUNTS)
    monkeypatch.setattr(host, "_MOUNTS", tmp_path / "mounts")
    (tmp_path / "link").symlink_to(Path("/srv", folder))
    assert ("(nfs4)" in (host.storage_warning(tmp_path / "link" / "keys.db") or "")) == warns


def test_a_host_that_lists_no_mounts_gets_none(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_MOUNTS", tmp_path / "missing")
    assert host.storage_warning(tmp_path / "keys.db") is None
