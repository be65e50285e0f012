"""The links that the running test has made. It imports nothing, as the plugin loads it."""

from typing import Any

MOST_SHOWN = 200  # messages, in a notebook or a failure report
# None outside a pytest test, so that nothing is kept alive there.
links: list[Any] | None = None


class Watched:
    def __init__(self) -> None:
        if links is not None:
            links.append(self)
