"""Whether a link's `improved` key has an ε. The first calibration settles it. No I/O.

Each round's κ and tag keys are earlier rounds' key, so one round without an ε would take it from
all later ones. A link that has one therefore pauses before it would run such a round.
"""

from qke.common.keys import commit, withholding
from qke.common.keys.state import TAG_KEY_BITS, Origin, Standing, Store, StoreState
from qke.common.protocols import PROTOCOLS
from qke.common.settings import Rules

DROP_IT = 'set epsilon = "none" at both parties'
PURGE_IS_DUE = "some of the preshared key has no ε, and a new greeting takes that out"
_WHY_NONE: dict[Standing, str] = {
    "upgraded": "an earlier qke made this key store, so its preshared key has none",
    "mu": "μ is below 16",
    "code": "the chosen code's c is too small for the rule",
    "small_rounds": "the rounds are too small for the rule",
    "kappa": "too little preshared key had one to pay for a round that passes the rule",
    "errors": "the first calibration found more errors or loss than the rule allows",
    "recording": "under the rule, the recording would have given no key",
}
_CHOSEN = 'epsilon is set to "none"'
_UNVERIFIED = "`original` neither checks its key nor bounds what Eve knows of it"
_TAGS = "its tag keys had none, so Eve may have known them; require_epsilon sets such key aside"


def lacks_epsilon(standing: Standing) -> bool:
    return standing in _WHY_NONE


def explain(standing: Standing) -> str:
    """Why `improved` runs with the fixed E1."""
    return _WHY_NONE.get(standing, _CHOSEN)


def _explain_with_remedy(standing: Standing) -> str:
    if standing in ("upgraded", "kappa"):
        return f"{explain(standing)}; new key from `qke preshare add` can give it one"
    return f"{explain(standing)}; once that has changed, setting epsilon asks for one"


def describe(standing: Standing) -> str:
    """Once it is settled."""
    if lacks_epsilon(standing):
        return f"`improved` key has no ε: {_explain_with_remedy(standing)}"
    return "`improved` key has an ε, and the link pauses before it would make any without"


def outlook(store: Store, rules: Rules) -> tuple[bool | None, str | None]:
    """Whether the next round's key will have an ε, None if that is not settled, and if not why."""
    state, traits = store.state, rules.traits
    if not traits.states_epsilon:
        return False, _UNVERIFIED
    if traits.needs_epsilon:
        next_tags = min(state.level("tags"), TAG_KEY_BITS)
        fit = commit.bits_with_epsilon(store, "tags", state.heads["tags"], next_tags)
        return (True, None) if fit == next_tags or rules.require_epsilon else (False, _TAGS)
    # Bob takes an ε that he has not asked for.
    if state.standing == "has_epsilon" and (rules.has_epsilon or state.role == "bob"):
        return True, None
    if not rules.has_epsilon:
        return False, _CHOSEN
    if state.standing == "unsettled" or rules.demands_epsilon or state.requires_epsilon:
        return None, None
    return False, _explain_with_remedy(state.standing)


def why_no_epsilon(origin: Origin, state: StoreState) -> str | None:
    """Of a round that has just committed."""
    traits = PROTOCOLS[origin.protocol]
    if origin.has_epsilon:
        return None
    if not traits.verifies_key:
        return _UNVERIFIED
    return _TAGS if traits.needs_epsilon else explain(state.standing)


def settle(store: Store, state: StoreState, standing: Standing) -> bool:
    """Alice's decision. Returns whether she has spent κ, which Bob then learns at a greeting."""
    state.standing, head = standing, state.heads["kappa"]
    if standing == "has_epsilon":
        commit.spend_to(store, state, "kappa", state.kappa_exposed_to)
    return state.heads["kappa"] > head


def needs_purge(store: Store) -> bool:
    if store.state.standing != "has_epsilon":
        return False
    unfit = withholding.without_epsilon(store, store.state)
    return bool(unfit.tags or unfit.kappa)


def adopt(state: StoreState, alices: Standing | None) -> None:
    """Bob takes Alice's sealed word for it, except that nothing she says ends an ε."""
    if alices and state.standing != "has_epsilon":
        state.standing = alices


def announce(state: StoreState) -> Standing | None:
    return None if state.standing == "unsettled" else state.standing
