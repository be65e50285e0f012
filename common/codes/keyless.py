"""A code that is too long for the paper's construction, and so can only be decoded."""

from dataclasses import fields
from typing import NoReturn

from qke.common.codes.assisted import Code, fingerprint
from qke.common.codes.gf2 import Sparse
from qke.common.codes.limits import FOR_KEY, KEY_LIMITS
from qke.common.errors import InputError


def why_no_key(H: Sparse) -> str | None:
    excess = KEY_LIMITS.excess(H.shape[0], H.shape[1], H.nnz)
    return excess and f"{excess} {FOR_KEY}"


class KeylessCode(Code):
    """It has H, n and a name. Asking for anything of the key raises an error that says why."""

    def __init__(self, name: str, H: Sparse) -> None:
        vars(self).update(name=name, n=H.shape[1], H=H, H2=H, fingerprint=fingerprint(H, H))

    def __getattr__(self, name: str) -> NoReturn:
        if name not in (field.name for field in fields(Code)):
            raise AttributeError(name)
        raise InputError(f"{self.name} can only be decoded: {why_no_key(self.H)}")

    def __repr__(self) -> str:
        return f"<Code {self.name} of {self.n:,} bits, for decoding only>"
