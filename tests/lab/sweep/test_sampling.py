from dataclasses import replace

import numpy as np
import pytest
from ldpc import BpDecoder
from scipy import stats

from qke.common.codes import keyless
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import Decoder
from qke.common.files.matrices.library import load_code
from qke.lab.sweep.counts import Counts, Setting
from qke.lab.sweep.sampling import Batch, Outcome, channel_errors, load_subject, simulate


def batch(name, qber, samples, decoder="spa"):
    subject = load_subject(name)
    return Batch(subject, Setting(subject.code, decoder, qber), 0, 0, samples)


def test_the_channel_flips_bits_independently_at_the_given_rate():
    errors = channel_errors(batch("pg1-2-3", 0.05, 20_000)).to_array()
    assert stats.binomtest(int(errors.sum()), errors.size, 0.05).pvalue > 0.001
    assert errors.sum(axis=0).var() == pytest.approx(73 * 0.05 * 0.95, rel=0.05)
    assert not channel_errors(batch("pg1-2-3", 0.0, 100)).to_array().any()


def test_a_sample_is_the_same_in_any_batch_and_differs_by_seed():
    whole = batch("pg1-2-3", 0.05, 100)
    errors = channel_errors(whole).to_array()
    part = replace(whole, first_sample=37, samples=11)
    assert np.array_equal(channel_errors(part).to_array(), errors[:, 37:48])
    assert not np.array_equal(channel_errors(replace(whole, seed=1)).to_array(), errors)


@pytest.mark.parametrize("decoder", ["spa", "fast"])
def test_outcomes_match_plain_matrix_algebra(decoder):
    work, code = batch("eg1-2-3", 0.06, 500, decoder), load_code("eg1-2-3")
    H, errors = code.H.toarray().astype(int), channel_errors(work).to_array()
    syndromes = Matrix.from_array((H @ errors % 2).astype(np.uint8))
    left = errors ^ Decoder(code.H, decoder).decode(syndromes, 0.06)[0].to_array()
    wrong = np.flatnonzero(left.any(axis=0))
    key_differences = code.E1.to_array()[:, : code.n].astype(int) @ left[:, wrong] % 2

    outcome = simulate(work)
    assert 0 < outcome.passed_syndrome.sum() < len(wrong)
    assert outcome.positions.tolist() == wrong.tolist()
    assert outcome.passed_syndrome.tolist() == (~(H @ left[:, wrong] % 2).any(axis=0)).tolist()
    assert outcome.key_errors.tolist() == key_differences.sum(axis=0).tolist()


@pytest.mark.parametrize("decoder", ["spa", "fast"])
def test_H_alone_gives_the_block_errors_of_the_whole_protocol(decoder, monkeypatch):
    whole = simulate(batch("eg1-2-3", 0.06, 300, decoder))
    monkeypatch.setattr(keyless, "KEY_LIMITS", replace(keyless.KEY_LIMITS, columns=10))
    alone = simulate(batch("eg1-2-3", 0.06, 300, decoder))
    assert whole.key_errors.any() and not alone.key_errors.any()
    assert alone.positions.tolist() == whole.positions.tolist()
    assert alone.passed_syndrome.tolist() == whole.passed_syndrome.tolist()


def test_block_errors_agree_with_the_ldpc_package():
    work, H = batch("pg1-2-3", 0.05, 2000), load_code("pg1-2-3").H.toarray()
    peer = BpDecoder(H, error_rate=0.05, max_iter=100, input_vector_type="syndrome",
                     bp_method="product_sum")  # fmt: skip
    errors = channel_errors(work).to_array().T
    lost = sum((peer.decode(H @ error % 2) != error).any() for error in errors)
    assert len(simulate(work).positions) == pytest.approx(lost, rel=0.15)


def test_counting_stops_at_the_block_that_makes_the_last_error():
    outcome = Outcome(50, np.array([3, 9, 20]), np.array([True, False, False]), np.array([5, 7, 2]))
    assert outcome.counts(2) == Counts(10, 1, 1, 7, 5)
    assert outcome.counts(3) == Counts(21, 2, 1, 9, 5)
    assert outcome.counts(4) == outcome.counts(float("inf")) == Counts(50, 2, 1, 9, 5)
