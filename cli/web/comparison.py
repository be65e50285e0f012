"""The demo's look at both parties' unverified keys, which neither of them can take."""

from pathlib import Path


class Comparison:
    """Follows two files as they grow."""

    def __init__(self, *files: Path) -> None:
        self.latest: float | None = None  # the share of unequal bits among the newest
        self._files, self._compared_bytes = files, 0

    def advance(self) -> bool:
        """Compare what both have added, and say whether there was any."""
        try:
            # A file's last byte may not be full yet.
            size = min(path.stat().st_size for path in self._files) - 1 - self._compared_bytes
        except FileNotFoundError:
            return False
        if size <= 0:
            return False
        difference = 0
        for path in self._files:
            with path.open("rb") as file:
                file.seek(self._compared_bytes)
                difference ^= int.from_bytes(file.read(size))
        self._compared_bytes += size
        self.latest = difference.bit_count() / (8 * size)
        return True
