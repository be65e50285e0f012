"""Which code a party's settings fix, and how it is named to the other party."""

from qke.common.codes.assisted import Code
from qke.common.errors import InputError
from qke.common.files.matrices.library import load_code
from qke.common.protocol.terms import CodeIdentity
from qke.common.settings import AUTO, Rules


def fixed_code(rules: Rules) -> Code | None:
    """The code that the settings name, once it is known to expand key."""
    if rules.code == AUTO:
        if rules.code2:
            raise InputError("code2 needs a fixed first code; set code as well")
        return None
    if not rules.traits.uses_paper_codes:
        raise InputError(f"{rules.protocol} builds its own long codes; leave code at auto")
    code = load_code(rules.code, rules.code2)
    mu = check_bit_count(rules)
    if code.m - code.c - mu <= 0:
        remedy = "lower mu, or choose" if code.m > code.c else "choose"
        raise InputError(
            f"{code.name} has no net gain: a block makes {code.m:,} bits, spends {code.c:,} and "
            f"checks {mu}; {remedy} another code (`qke code` lists the paper's)"
        )
    return code


def check_bit_count(rules: Rules) -> int:
    return rules.mu if rules.traits.verifies_key else 0


def identity(code: Code) -> CodeIdentity:
    name = "".join(filter(str.isprintable, code.name))[:200]
    return CodeIdentity(name=name, fingerprint=code.fingerprint)
