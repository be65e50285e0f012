"""The base of everything that is read from the wire."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=0, lt=2**62)]
Rate = Annotated[float, Field(ge=0, le=1)]
Token = Annotated[bytes, Field(min_length=16, max_length=16)]
Digest = Annotated[bytes, Field(min_length=32, max_length=32)]
# A peer's text reaches logs and terminals, so it holds no control characters.
Text = Annotated[str, Field(max_length=600, pattern=r"^\P{Cc}*$")]


def optional() -> Any:
    """A field that a frame leaves out while it is None."""
    return Field(default=None, exclude_if=lambda value: value is None)


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        defer_build=True,  # a service uses a third of the messages
    )

    def __repr_args__(self) -> list[tuple[str, object]]:
        # Bytes may be raw bits or key.
        return [(name, value) for name, value in self if not isinstance(value, bytes)]
