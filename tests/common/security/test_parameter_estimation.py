import pytest
from scipy.optimize import brentq
from scipy.stats import binom, entropy

from qke.common.security.parameter_estimation import BOUND_FAILURE, abort_threshold


@pytest.mark.parametrize("privacy_rate", [0.1, 0.222, 0.47])
@pytest.mark.parametrize("sample_bits", [32_768, 1_000_000])
def test_a_channel_at_the_codes_limit_almost_never_passes(privacy_rate, sample_bits):
    limit = brentq(lambda q: entropy([q, 1 - q], base=2) - privacy_rate, 1e-9, 0.5)

    passes = binom.cdf(abort_threshold(privacy_rate, sample_bits) * sample_bits, sample_bits, limit)

    assert BOUND_FAILURE / 100 < passes <= BOUND_FAILURE


def test_no_sample_passes_where_it_could_not_bound_the_rate():
    assert abort_threshold(0.2, sample_bits=50) < 0
    assert abort_threshold(0.0, sample_bits=10**6) < 0
