"""How people name a table's columns and write its values. A new spelling needs only a word here."""

from collections.abc import Mapping
from typing import Literal

Party = Literal["alice", "bob"]
# The words of a column, and what each means. One column keeps to one notation.
Notation = Mapping[str, int]

PARTY_NAMES: dict[Party, str] = {
    "alice": "alice|tx|sender|transmitter",
    "bob": "bob|rx|receiver",
}
# These tell a party only in a header that also has the other party's column of the same kind.
PARTY_HINTS: dict[Party, str] = {
    "alice": "a|sent|send|transmitted|prep|prepared|preparation|encoded|encoding",
    "bob": "b|received|recv|meas|measured|measurement|detected|decoded|result|outcome",
}

_FLAG = "(?:is|was|has)?(?:photon|qubit|pulse)?(?:{})(?:flag)?"
_COUNTER = "(?:id|idx|index|no|num|number)"
# Patterns for a name without its party, units, spaces and case. For each role the plainest comes
# first, so `bit` wins over a `value` column beside it. A name takes the first role that it fits.
COLUMN_NAMES: dict[str, tuple[str, ...]] = {
    "bit": (
        "bits?",
        "bitval(?:ue)?|(?:raw|key|data|sifted)bits?",
        "value|outcomes?|results?|key|(?:raw|sifted)key",
        "measured|measurements?",
    ),
    "basis": ("basis|bases", "base|basischoice|chosenbasis|(?:measurement|meas)basis"),
    "state": (
        "states?|polari[sz]ations?|pol",
        "symbol|detector",
        "ket|(?:qubit|quantum|photon|polari[sz]ation)state|(?:polari[sz]ation|pol)?angle(?:deg|rad)?",
    ),
    "index": (
        "index|idx|indices",
        f"(?:pulse|slot){_COUNTER}?|timeslot|timetag|seq|sequence|qubitindex",
        "id",
        f"qubit{_COUNTER}|photon(?:id|idx|index)",
        f"(?:sync|clock|clk|trigger|trig|gate|cycle|shot|(?:time)?bin|laser)(?:pulse|cycle)?"
        f"(?:{_COUNTER}|count|counter)|n?sync|(?:pulse|slot)(?:count|counter)|clockcycle",
    ),
    "detected": (
        _FLAG.format("click|clicks|clicked|detected|detection"),
        _FLAG.format("received|arrived|hit|valid"),
    ),
    "clicks": ("(?:n|num|numberof)(?:clicks?|hits?|detections?)|(?:click|hit)count",),
    "lost": (_FLAG.format("lost|missed|erased|erasure|no(?:click|detection)|(?:not|un)detected"),),
    "disclosed": (
        _FLAG.format("disclosed|revealed|sacrificed|tested"),
        _FLAG.format(
            "(?:usedfor|usedin|usedas|for|in)?(?:test|testing|check|sampled?|public|published|"
            "announced|pe|qber|(?:parameter|qber|error)?estimation)(?:bit|row|set|round|sample)?"
        ),
    ),
    "double": (
        _FLAG.format("(?:double|dbl|multi|multiple|both|two)(?:click|hit|detect|fire|count).*"),
        _FLAG.format("double|doubles|dbl|multi|both"),
    ),
    "intensity": (
        "(?:mu|μ|µ)(?:value|level)?|mpn|nbar|.*(?:mean|avg|average)(?:numberof)?photon.*",
        "intensity|intensities",
        "(?:pulse|signal)(?:type|class|kind|level)",
        ".*intensit.*",
        ".*decoy.*|(?:is)?(?:signal|vacuum)(?:state|pulse|flag)|is(?:signal|vacuum)",
        "(?:n|num|numberof)?photons(?:perpulse)?|photon(?:count|num|number)s?",
    ),
}

# Words in the name of a column without a role. With one of the first it may well hold intensities,
# whatever its values. With one of the second it is left out without a question.
INTENSITY_HINTS = r"\b(?:level|lvl|power|amp|amplitude|att|atten\w*|strength|brightness|flux)\b"
HARMLESS_NAMES = (
    r"match|sift|agree|same|equal|correct|error|mismatch|flip|noise|note|comment|temp|humid|"
    r"\b(?:keep|kept|eve\w*|intercept\w*|date|time\w*)\b"
)


def _notation(*meanings: str) -> Notation:
    """Meaning n has the words of the nth argument."""
    return {word: meaning for meaning, words in enumerate(meanings) for word in words.split()}


# Values are spelled as `value_parsing.spelling` leaves them: 1.0 and TRUE are both "1".
LOST = frozenset(("-1", "lost", "noclick", "nodetection"))
DOUBLE = frozenset(("double", "doubleclick", "both", "multi", "multiple", "multiclick"))
FLAGS = _notation("0 no n f", "1 yes y t")
# A column of clicks may count them, and then 2 stands for any more than one.
_CLICKS = _notation("0 no n f", "1 yes y t", "2 3 4")
FLAG_NOTATIONS = {
    "detected": (_CLICKS,),
    "clicks": (_CLICKS,),
    "lost": (FLAGS,),
    "disclosed": (
        FLAGS,
        _notation("key secret private raw data", "test public sample check disclosed revealed pe"),
    ),
    "double": (FLAGS,),
}
BITS = _notation("0 |0>", "1 |1>")

_Z = "0 z + ⊕ hv h/v rect rectilinear computational standard"
_X = "1 x × ⊗ d a da d/a ad a/d diag diagonal hadamard"
BASES = (
    _notation(_Z, _X),
    # H is the Hadamard basis beside Z, and the horizontal one beside X or D.
    _notation(f"{_Z} i", "h hadamard"),
    _notation("h v hv h/v r horizontal", _X),
    _notation("0", "45"),
)

# A state is twice its basis plus its bit.
_H, _V = "h |h> horizontal ↔ →", "v |v> vertical ↕ ↑"
STATES = (
    _notation(_H, _V, "d |d> diagonal ↗ ⤢", "a |a> antidiagonal ↖ ↘ ⤡"),
    _notation(_H, _V, "+ |+> p plus", "- |-> m minus"),
    _notation(f"0 {_H}", f"90 {_V}", "45", "-45 135"),
    _notation("0", "1.57 pi/2", "0.79 pi/4", "-0.79 2.36 -pi/4 3pi/4"),
    _notation("|0>", "|1>", "|+>", "|->"),
    _notation("z0 0z", "z1 1z", "x0 0x", "x1 1x"),
)
# Only in a column named for states: among bits, a dash is more likely to be a gap.
BARE_KETS = _notation("0", "1", "+", "-")

INTENSITY_LEVELS = ("signal", "decoy", "vacuum")
INTENSITIES = (
    _notation("signal sig s", "decoy dec d weak weakdecoy", "vacuum vac v vacuumdecoy"),
    _notation("signal", "decoy1", "decoy2 vacuum"),
    _notation("mu μ µ", "nu ν", "omega ω vacuum"),
    _notation("mu1", "mu2", "mu3"),
    _notation("high", "medium mid", "low"),
    _notation("strong bright", "weak dim", "vacuum vac off none"),
)
