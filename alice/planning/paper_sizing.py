"""The terms of a round of the paper's protocols: a code, its blocks and a sample. No I/O."""

from dataclasses import replace

from qke.alice.planning.code_choice import choose_code
from qke.alice.planning.history import Frequency
from qke.alice.planning.sizing import Draft, Forecast, Sizing, too_small
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import STRIP_COLUMNS
from qke.common.errors import InputError, StoreError
from qke.common.files.matrices.library import load_code
from qke.common.keys.allotment import KappaGoal
from qke.common.keys.refill import KAPPA_USED_UP
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import WINDOW
from qke.common.protocol.agreed_code import check_bit_count, identity
from qke.common.protocol.terms import PaperTerms
from qke.common.security.parameter_estimation import abort_threshold, sample_size
from qke.common.settings import AliceRules


class PaperSizing(Sizing):
    # Messages and commits take a third of a usual round's time, whatever its size.
    growth = 4

    def __init__(self, rules: AliceRules, fixed: Code | None, kappa: int) -> None:
        super().__init__(rules, fixed, kappa)
        # In `original`, κ is spent before the commit puts rounds in order.
        self.window = WINDOW if rules.traits.verifies_key and not rules.is_paced else 1
        self.wanted_bits = rules.full_round_bits + sample_size(rules.full_round_bits)
        self._mu = check_bit_count(rules)
        self._current: str | None = None
        check_settings(rules, fixed, kappa)

    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        growth, size = max(1, size // self.wanted_bits), min(size, self.wanted_bits)
        block_bits = size - sample_size(min(size, self.rules.full_round_bits))
        if block_bits <= 0:
            return None
        code = self._code(forecast.errors.overall, kappa, block_bits)
        full_blocks = block_bits // code.n
        if full_blocks < _fewest_blocks(code, self._mu):
            return None
        # A few blocks past the last whole strip would cost as much as another strip.
        if self.rules.round_bits is None and full_blocks % STRIP_COLUMNS < full_blocks / 8:
            full_blocks -= full_blocks % STRIP_COLUMNS
        usual = self._draft_with(code, full_blocks, None, kappa - pledged)
        # The bits in flight stay as many, and so does the κ that they need.
        if growth == 1 or kappa < usual.kappa_goal.wanted:
            return usual
        grown = self._draft_with(code, growth * full_blocks, None, kappa - pledged)
        return replace(grown, kappa_goal=usual.kappa_goal)

    def _draft_with(self, code: Code, full_blocks: int, sample: int | None, kappa: int) -> Draft:
        blocks = max(1, min(full_blocks, kappa // code.c)) if code.c else full_blocks
        sample = sample or sample_size(blocks * code.n)
        terms = PaperTerms(
            protocol=self.rules.protocol,
            code=identity(code),
            blocks=blocks,
            sample_bits=sample,
            mu=self._mu,
            threshold=abort_threshold(code.privacy_rate, sample),
        )
        # With `auto`, keep enough κ for any code: one that gains key has c < n/2.
        needed = full_blocks * code.c if self.fixed else self.rules.full_round_bits // 2
        return Draft(
            terms,
            code,
            sifted_bits=blocks * code.n + sample,
            spare_bits=sample // 2,  # (2 + 3δ)n qubits a block
            kappa_bits=blocks * code.c,
            net_key_bits=blocks * (code.m - code.c - self._mu),
            kappa_goal=KappaGoal(needed, self.window * full_blocks * code.c),
            is_full=full_blocks * code.c <= kappa,
        )

    def smallest_round(self, forecast: Forecast, kappa: int) -> int | None:
        errors = forecast.errors.overall
        code = self._code(errors, kappa, self.rules.full_round_bits)
        if errors.rate > abort_threshold(code.privacy_rate, sample_size(0)):
            return None
        return sample_size(0) + (_fewest_blocks(code, self._mu) + 1) * code.n

    def _code(self, errors: Frequency, kappa: int, block_bits: int) -> Code:
        code = self.fixed
        if code is None:
            qber = min(errors.rate, 0.5)
            self._current = choose_code(qber, max(1, kappa), self._mu, block_bits, self._current)
            code = load_code(self._current)
        if kappa < code.c:
            raise StoreError(KAPPA_USED_UP)
        return code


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
