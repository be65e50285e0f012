"""The terms of a round of the paper's protocols: a code, its blocks and a sample. No I/O."""

from dataclasses import replace

from qke.alice.planning.code_choice import (
    BY_NAME,
    CANDIDATES,
    Candidate,
    choose_code,
    feared_failure_rate,
    is_worth_trying,
)
from qke.alice.planning.history import Frequency
from qke.alice.planning.sizing import AMPLE_KAPPA, Draft, Forecast, Sizing, too_small
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import STRIP_COLUMNS
from qke.common.errors import InputError
from qke.common.files.matrices.library import load_code
from qke.common.keys import standing
from qke.common.keys.allotment import KappaGoal
from qke.common.keys.state import TAG_KEY_BITS, Standing
from qke.common.limits import WINDOW
from qke.common.protocol.agreed_code import check_bit_count, identity
from qke.common.protocol.authentication import SAFE_MU
from qke.common.protocol.terms import PaperBound, PaperTerms
from qke.common.security.finite_plan import Expectation
from qke.common.security.paper_plan import Shape, highest_error_rate
from qke.common.security.parameter_estimation import abort_threshold, sample_size
from qke.common.settings import AliceRules

# Alice sends half a sample more against the luck of sifting, and what is left of it is sampled.
_SAMPLE_SURPLUS = 1.4
# A larger sample takes the rule further. It may grow to this share of the blocks.
_LARGEST_SAMPLE = 1 / 8
# Without the shuffle, the rule must pass even if twice the expected blocks fail, and this share.
_SPARE_BLOCKS = 0.05
# Grown rounds in flight: at least one for each service to work on, and in time enough that a core
# seldom idles while they queue at one service.
_LEAST_WINDOW, _GROWN_WINDOW = 3, 5


class PaperSizing(Sizing):
    # Messages and commits take a third of a usual round's time, whatever its size.
    growth = 12

    def __init__(self, rules: AliceRules, fixed: Code | None, kappa: int) -> None:
        super().__init__(rules, fixed, kappa)
        # In `original`, κ is spent before the commit puts rounds in order.
        self.window = WINDOW if rules.traits.verifies_key and not rules.is_paced else 1
        self.wanted_bits = rules.full_round_bits + sample_size(rules.full_round_bits)
        self._mu = check_bit_count(rules)
        self._epsilon = rules.round_epsilon if rules.has_epsilon else None
        self._current: str | None = None
        check_settings(rules, fixed, kappa)

    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        """Even where noise rules out key there is a draft, whose sample shows when that ends."""
        errors, block_bits = forecast.errors.overall, self._block_bits(size)
        if not (choice := self._choose(errors, kappa, block_bits)):
            return None
        full_blocks = self._full_blocks(choice, block_bits)
        if full_blocks < _fewest_blocks(choice, self._mu):
            return None
        is_held_back = (
            self.rules.traits.verifies_key
            and not self._promises(choice, block_bits, errors, kappa)
            and self.gives_key(self.wanted_bits, forecast, AMPLE_KAPPA)
        )
        if is_held_back:
            return None
        self._current, code = choice.name, self.fixed or load_code(choice.name)
        usual = self._draft_for(code, full_blocks, errors, kappa - pledged)
        if (most_growth := size // self.wanted_bits) <= 1:
            return usual
        # Rounds grow step by step with κ, so that enough of them stay in flight.
        usual_kappa = full_blocks * max(code.c, 1)
        wanted = max(usual.kappa_goal.wanted, _GROWN_WINDOW * most_growth * usual_kappa)
        goal = replace(usual.kappa_goal, wanted=wanted)
        growth = max(1, min(most_growth, kappa // (_LEAST_WINDOW * usual_kappa)))
        grown = self._draft_for(code, growth * full_blocks, errors, kappa - pledged)
        return replace(grown, kappa_goal=goal)

    def gives_key(self, size: int, forecast: Forecast, kappa: int) -> bool:
        errors, block_bits = forecast.errors.overall, self._block_bits(size)
        choice = self._choose(errors, kappa, block_bits)
        return bool(choice and self._promises(choice, block_bits, errors, kappa))

    def smallest_round(self, forecast: Forecast, kappa: int) -> int | None:
        size = sample_size(0)
        while not self.gives_key(size, forecast, kappa):
            if size >= self.wanted_bits:
                return None
            size = min(size + size // 8, self.wanted_bits)
        return size

    def _block_bits(self, size: int) -> int:
        """Of a round that is not grown."""
        size = min(size, self.wanted_bits)
        return size - sample_size(min(size, self.rules.full_round_bits))

    def _full_blocks(self, code: Code | Candidate, block_bits: int) -> int:
        blocks = block_bits // code.n
        # A few blocks past the last whole strip would cost as much as another strip.
        if self.rules.round_bits is None and blocks % STRIP_COLUMNS < blocks / 8:
            blocks -= blocks % STRIP_COLUMNS
        return blocks

    def _choose(self, errors: Frequency, kappa: int, block_bits: int) -> Code | Candidate | None:
        if block_bits <= 0 or kappa < (self.fixed.c if self.fixed else 1):
            return None

        def fits(code: Candidate) -> bool:
            return not self._epsilon or self._promises(code, block_bits, errors, kappa)

        qber = min(errors.rate, 0.5)
        return self.fixed or choose_code(qber, kappa, self._mu, block_bits, self._current, fits)

    def _promises(
        self, code: Code | Candidate, block_bits: int, errors: Frequency, kappa: int
    ) -> bool:
        """Whether such a round is expected to give key, and has room to pass the rule of its ε."""
        full_blocks = self._full_blocks(code, block_bits)
        blocks = affordable_blocks(code, full_blocks, kappa)
        return (
            full_blocks >= _fewest_blocks(code, self._mu)
            and is_worth_trying(code, blocks, self._mu, errors.rate)
            and not (self._epsilon and self._plan(code, blocks, errors, self._epsilon) is None)
        )

    def _plan(
        self, code: Code | Candidate, blocks: int, errors: Frequency, epsilon: float
    ) -> tuple[int, Shape] | None:
        """The least sample that leaves the rule room, and the shape that the round then has."""
        parts, failure = (
            [Expectation(1, errors.rate, errors.trials)],
            feared_failure_rate(code, errors),
        )
        sample = sample_size(blocks * code.n)
        while True:
            shape = Shape(code, blocks, int(_SAMPLE_SURPLUS * sample), epsilon)
            if shape.has_room(parts, failure):
                plain = replace(shape, is_shuffled=False)
                return sample, plain if plain.has_room(
                    parts, 2 * failure + _SPARE_BLOCKS
                ) else shape
            if (sample := 2 * sample) > _LARGEST_SAMPLE * blocks * code.n + 4:
                return None

    def _draft_for(self, code: Code, full_blocks: int, errors: Frequency, kappa: int) -> Draft:
        blocks = affordable_blocks(code, full_blocks, kappa)
        sample, shape = sample_size(blocks * code.n), None
        if self._epsilon:
            hopeless = sample, Shape(code, blocks, sample, self._epsilon)
            sample, shape = self._plan(code, blocks, errors, self._epsilon) or hopeless
        return self._draft_with(code, full_blocks, sample, shape, kappa)

    def _draft_with(
        self, code: Code, full_blocks: int, sample: int, shape: Shape | None, kappa: int
    ) -> Draft:
        blocks = affordable_blocks(code, full_blocks, kappa)
        threshold = max(0.0, abort_threshold(code.privacy_rate, sample))
        terms = PaperTerms(
            protocol=self.rules.protocol,
            code=identity(code),
            blocks=blocks,
            sample_bits=sample,
            mu=self._mu,
            threshold=min(threshold, highest_error_rate(shape)) if shape else threshold,
            bound=PaperBound(epsilon=shape.epsilon, shuffled=shape.is_shuffled) if shape else None,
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


def affordable_blocks(code: Code | Candidate, full_blocks: int, kappa: int) -> int:
    return max(1, min(full_blocks, kappa // code.c)) if code.c else full_blocks


def check_settings(rules: AliceRules, fixed: Code | None, kappa: int) -> None:
    """Refuse what could never give key under the paper's protocols, or never the ε asked for."""
    if fixed and kappa < fixed.c:
        raise InputError(
            f"{fixed.name} needs c = {fixed.c:,} preshared bits and the seed has {kappa:,}; "
            "raise --seed-bits, or use a code with a smaller c"
        )
    if fixed and abort_threshold(fixed.privacy_rate, sample_size(0)) < 0:
        raise InputError(f"{fixed.name} removes too little to hide any error rate; use another")
    code = fixed or BY_NAME["PG1(2,5)"]
    needed = _fewest_blocks(code, check_bit_count(rules)) * code.n
    if rules.full_round_bits < needed:
        raise too_small(rules.full_round_bits, needed)
    if rules.demands_epsilon and (obstacle := bar_to_epsilon(rules, fixed, kappa)):
        raise InputError(
            f"`improved` can have no ε here, as {standing.explain(obstacle)}; change that, or "
            "leave out epsilon and require_epsilon"
        )


def bar_to_epsilon(rules: AliceRules, fixed: Code | None, kappa: int) -> Standing | None:
    """What would deny these settings an ε even on a channel without errors."""

    def has_room(code: Code | Candidate, kappa: int) -> bool:
        blocks = min(rules.full_round_bits // code.n, kappa // max(code.c, 1))
        sample = int(_SAMPLE_SURPLUS * sample_size(blocks * code.n))
        shape = Shape(code, blocks, sample, rules.round_epsilon)
        return (
            bool(blocks) and code.m - code.c > rules.mu and shape.has_room([Expectation(1, 0)], 0)
        )

    codes: tuple[Code | Candidate, ...] = (fixed,) if fixed else CANDIDATES
    if rules.mu < SAFE_MU:
        return "mu"
    if not any(has_room(code, AMPLE_KAPPA) for code in codes):
        return "code" if fixed else "small_rounds"
    return None if any(has_room(code, kappa) for code in codes) else "kappa"


def _fewest_blocks(code: Code | Candidate, mu: int) -> int:
    """So that a round gains more than its tags cost."""
    return TAG_KEY_BITS // (code.m - code.c - mu) + 1
