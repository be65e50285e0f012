"""What the host must offer a key store."""

import re
from pathlib import Path

_MOUNTS = Path("/proc/self/mounts")
_OVER_A_NETWORK = re.compile(r"nfs4?|cifs|smb3|afs|ceph|lustre|fuse\.(sshfs|glusterfs|rclone|s3fs)")


def storage_warning(store: Path) -> str | None:
    """SQLite's write-ahead log needs shared memory, so two hosts that open a store can ruin it."""
    kind = _file_system(store.resolve())
    if not _OVER_A_NETWORK.fullmatch(kind):
        return None
    return (
        f"the key store {store} is on a network file system ({kind}), where SQLite cannot keep it "
        "safe and spent key may live on; stop this service, and move its folder to a local disk"
    )


def _file_system(path: Path) -> str:
    """Empty where the host does not say."""
    try:
        lines = _MOUNTS.read_text(errors="surrogateescape").split("\n")[:-1]
    except OSError:
        return ""
    kinds = {}
    for line in lines:
        _source, point, kind = line.split(" ")[:3]
        kinds[Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), point))] = kind
    return next((kinds[place] for place in (path, *path.parents) if place in kinds), "")
