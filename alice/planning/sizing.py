"""The terms of the next round, for the sifted bits that it can have. No I/O."""

import math
from dataclasses import dataclass

from qke.alice.planning.code_choice import choose_code
from qke.alice.planning.history import Frequency
from qke.alice.planning.shares import NO_KAPPA, KappaGoal
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import STRIP_COLUMNS
from qke.common.errors import InputError, StoreError
from qke.common.files.matrices.library import load_code
from qke.common.keys.recovery import START_OVER
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import WINDOW
from qke.common.protocol.agreed_code import check_bit_count, identity
from qke.common.protocol.checks import Method
from qke.common.protocol.terms import FiniteTerms, PaperTerms, Terms
from qke.common.security.finite_plan import plan_round, smallest_round
from qke.common.security.parameter_estimation import abort_threshold, sample_size
from qke.common.settings import AliceRules


@dataclass(frozen=True)
class Draft:
    terms: Terms
    method: Method = None
    sifted_bits: int = 0
    spare_bits: int = 0  # against the luck of sifting
    kappa_bits: int = 0
    net_key_bits: int = 0  # if every block passes
    kappa_goal: KappaGoal = NO_KAPPA
    is_full: bool = True  # or cut down to the κ at hand


class PaperSizing:
    calibration_bits = 1 << 20

    def __init__(self, rules: AliceRules, fixed: Code | None, kappa: int) -> None:
        # In `original`, κ is spent before the commit puts rounds in order.
        self.window = 1 if rules.protocol == "original" else WINDOW
        self.wanted_bits = rules.full_round_bits + sample_size(rules.full_round_bits)
        self._rules = rules
        self._mu = check_bit_count(rules)
        self._fixed = fixed
        self._current: str | None = None
        check_settings(rules, fixed, kappa)

    def draft(self, room: int, errors: Frequency, kappa: int, pledged: int) -> Draft | None:
        """None if so few bits gain less than the tags cost."""
        block_room = room - sample_size(min(room, self._rules.full_round_bits))
        if block_room <= 0:
            return None
        code = self._code(errors, kappa, block_room)
        full_blocks = block_room // code.n
        if full_blocks < _fewest_blocks(code, self._mu):
            return None
        # A few blocks past the last whole strip would cost as much as another strip.
        if self._rules.round_bits is None and full_blocks % STRIP_COLUMNS < full_blocks / 8:
            full_blocks -= full_blocks % STRIP_COLUMNS
        return self._draft_with(code, full_blocks, None, kappa - pledged)

    def _draft_with(self, code: Code, full_blocks: int, sample: int | None, kappa: int) -> Draft:
        blocks = max(1, min(full_blocks, kappa // code.c)) if code.c else full_blocks
        sample = sample or sample_size(blocks * code.n)
        terms = PaperTerms(
            protocol="original" if self._rules.protocol == "original" else "improved",
            code=identity(code),
            blocks=blocks,
            sample_bits=sample,
            mu=self._mu,
            threshold=abort_threshold(code.privacy_rate, sample),
        )
        # With `auto`, keep enough κ for any code: one that gains key has c < n/2.
        needed = full_blocks * code.c if self._fixed else self._rules.full_round_bits // 2
        return Draft(
            terms,
            code,
            sifted_bits=blocks * code.n + sample,
            spare_bits=sample // 2,  # (2 + 3δ)n qubits a block
            kappa_bits=blocks * code.c,
            net_key_bits=blocks * (code.m - code.c - self._mu),
            kappa_goal=KappaGoal(needed, WINDOW * full_blocks * code.c),
            is_full=full_blocks * code.c <= kappa,
        )

    def smallest_round(self, errors: Frequency, kappa: int) -> int | None:
        """The sifted bits that would give key, or None if there are too many errors."""
        code = self._code(errors, kappa, self._rules.full_round_bits)
        if errors.rate > abort_threshold(code.privacy_rate, sample_size(0)):
            return None
        return sample_size(0) + (_fewest_blocks(code, self._mu) + 1) * code.n

    def _code(self, errors: Frequency, kappa: int, block_bits: int) -> Code:
        code = self._fixed
        if code is None:
            qber = min(errors.rate, 0.5)
            self._current = choose_code(qber, max(1, kappa), self._mu, block_bits, self._current)
            code = load_code(self._current)
        if kappa < code.c:
            raise StoreError(
                f"the preshared key is used up, as `original` never replaces it; {START_OVER}"
            )
        return code


class FiniteSizing:
    calibration_bits = 1 << 20
    # Bob decodes one round while Alice prepares or hashes the other.
    window = 2

    def __init__(self, rules: AliceRules) -> None:
        self.wanted_bits = rules.full_round_bits
        self._epsilon = rules.epsilon

    def draft(self, room: int, errors: Frequency, _kappa: int, _pledged: int) -> Draft | None:
        if room <= TAG_KEY_BITS:
            return None
        plan = plan_round(room, errors.rate, math.ceil(errors.trials), self._epsilon)
        if plan.bound.key_bits <= TAG_KEY_BITS:
            return None
        return Draft(
            FiniteTerms(plan=plan.model_dump()),
            plan,
            sifted_bits=room,
            spare_bits=6 * math.isqrt(room),
            net_key_bits=plan.bound.key_bits - TAG_KEY_BITS,
        )

    def smallest_round(self, errors: Frequency, _kappa: int) -> int | None:
        # A little more than the estimate, since the next one will differ.
        known_from = max(math.ceil(errors.trials), 2000)
        qber = min(1.0, errors.rate + 3 * math.sqrt(errors.rate / known_from))
        return smallest_round(qber, self._epsilon, 2 * TAG_KEY_BITS, known_from)


def check_settings(rules: AliceRules, fixed: Code | None, kappa: int) -> None:
    """Refuse what could never give key under the paper's protocols."""
    if fixed and kappa < fixed.c:
        raise InputError(
            f"{fixed.name} needs c = {fixed.c:,} preshared bits and the seed has {kappa:,}; "
            "raise --seed-bits, or use a code with a smaller c"
        )
    if fixed and abort_threshold(fixed.privacy_rate, sample_size(0)) < 0:
        raise InputError(f"{fixed.name} removes too little to hide any error rate; use another")
    code = fixed or load_code("PG1(2,5)")
    needed = _fewest_blocks(code, check_bit_count(rules)) * code.n
    if rules.full_round_bits < needed:
        raise too_small(rules.full_round_bits, needed)


def _fewest_blocks(code: Code, mu: int) -> int:
    """So that a round gains more than its tags cost."""
    return TAG_KEY_BITS // (code.m - code.c - mu) + 1


def too_small(round_bits: int, needed: int) -> InputError:
    return InputError(
        f"a round of {round_bits:,} bits is too small to give any key; "
        f"use --round-bits {needed} or more"
    )
