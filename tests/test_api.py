import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import qke
from qke.common.files.matrices.readers import write_alist
from support.matrices import long_qc
from support.recordings import sifted_pair

HAMMING = np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])
HERS, HIS = sifted_pair(80_000, 0.005)


@pytest.fixture(scope="module")
def code():
    return qke.load_code("pg1-2-5")


def test_the_public_names_load_on_first_use():
    script = "import sys, qke; print('numpy' in sys.modules, 'decode' in dir(qke))"
    assert subprocess.check_output([sys.executable, "-P", "-c", script]).split() == [
        b"False",
        b"True",
    ]
    assert all(callable(getattr(qke, name)) for name in qke.__all__)
    assert not hasattr(qke, "Decoder")


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, np.bool_, np.float32, scipy.sparse.coo_matrix, scipy.sparse.csc_array],
)
def test_a_matrix_in_any_form(form):
    code = qke.load_code(form(HAMMING))
    assert (code.n, code.m, code.c, code.rank) == (7, 1, 0, 3)
    np.testing.assert_array_equal(code.H.toarray(), HAMMING)


def test_a_file_is_read_anew_each_time(tmp_path):
    for rows in (3, 2):
        write_alist(HAMMING[:rows], tmp_path / "h.alist")
        assert qke.load_code(tmp_path / "h.alist").rank == rows
        assert qke.load_code(str(tmp_path / "h.alist")).name == "h.alist"


def test_a_second_code():
    # c is the rank of H1·H2ᵀ, which here is the first two columns of H1.
    code = qke.load_code(HAMMING, np.eye(2, 7))
    assert (code.m, code.c) == (7 - 3 - 2 + 2, 2)


@pytest.mark.parametrize("blocks", [0, 1, 70])
def test_decoded_says_which_estimates_have_their_syndrome(code, blocks):
    rates = np.linspace(0, 0.12, blocks)[:, None]
    syndromes = (np.random.default_rng(1).random((blocks, code.n)) < rates) @ code.H.T % 2
    estimates, decoded = qke.decode(code, syndromes, 0.03)
    np.testing.assert_array_equal(decoded, (estimates @ code.H.T % 2 == syndromes).all(axis=1))
    assert set(decoded.tolist()) == set([True, False][:blocks])


def test_a_matrix_too_long_for_key_is_decoded_and_says_why_it_makes_none(tmp_path):
    path = tmp_path / "long.qc"
    path.write_text(long_qc())
    code = qke.load_code(path)
    assert isinstance(code, qke.Code)
    assert (code.n, code.H.shape, code.name) == (64_800, (32_400, 64_800), "long.qc")
    errors = np.random.default_rng(1).random((3, code.n)) < 0.05
    for given in (code, path, code.H):
        estimates, decoded = qke.decode(given, errors @ code.H.T % 2, 0.05)
        assert decoded.all()
        np.testing.assert_array_equal(estimates, errors)
    for use in (
        lambda: code.m,
        lambda: code.net_rate,
        lambda: qke.run_protocol(HERS, HIS, code=code),
    ):
        with pytest.raises(qke.InputError, match=r"only be decoded.*20,000 for making key"):
            use()


@pytest.mark.parametrize("protocol", ["improved", "original", "finite-key"])
def test_each_protocol_makes_equal_keys_and_leaves_its_input_alone(code, protocol):
    # Up to three tries, since one finite-key round in some hundreds aborts.
    for _ in range(3):
        hers, his = HERS.copy(), HIS.copy()
        fixed = None if protocol == "finite-key" else code
        result = qke.run_protocol(hers, his, protocol=protocol, code=fixed)
        if len(result.alice_key):
            break
    np.testing.assert_array_equal(result.alice_key, result.bob_key)
    np.testing.assert_array_equal([hers, his], [HERS, HIS])
    assert len(result.alice_key) == result.summary["key_bits"] > 20_000
    assert result.alice_key.mean() == pytest.approx(0.5, abs=0.02)
    assert repr(result) == f"<Result with {len(result.alice_key):,} key bits>"


def test_bobs_key_comes_from_his_own_bits(code):
    # `original` checks nothing, so the blocks that Bob decodes wrongly show in his key.
    result = qke.run_protocol(*sifted_pair(1_000_000, 0.026), protocol="original", code=code)
    assert len(result.alice_key) == len(result.bob_key) > 0
    assert (result.alice_key != result.bob_key).any()
    assert not result.summary["keys_match"]


def test_key_length_lies_under_the_asymptotic_limit_and_nears_it():
    limit = 1 + 2 * (0.02 * np.log2(0.02) + 0.98 * np.log2(0.98))
    rates = [qke.key_length(bits, 0.02) / bits for bits in (1e3, 1e5, 1e7)]
    assert 0 == rates[0] < rates[1] < 0.8 * limit < rates[2] < limit
    assert qke.key_length(10**5, 0.02, 1e-15) < qke.key_length(10**5, 0.02)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda _: qke.load_code("PG3"), "code: unknown code 'PG3'"),
        (lambda _: qke.load_code("missing.alist"), "missing.alist: no such file"),
        (lambda _: qke.load_code(None), "code: give a 2-dimensional array"),
        (lambda _: qke.load_code([[1, 0], [1]]), "code: the rows differ"),
        (lambda _: qke.load_code([[1, 256]]), r"code\[0, 1\] is neither"),
        (lambda _: qke.load_code(HAMMING, scipy.sparse.eye(7) * 2), r"code2\[0, 0\] is neither"),
        (lambda _: qke.load_code(0 * HAMMING), "has no ones"),
        (lambda _: qke.load_code(HAMMING, "pg1-2-2"), "codes of one length"),
        (lambda _: qke.load_code(scipy.sparse.eye(3 * 10**6)), "the limit is 2,000,000"),
        (lambda _: qke.load_code(scipy.sparse.eye(10**6), HAMMING), "20,000 for making key"),
        (lambda _: qke.load_code(np.broadcast_to(1, (10**6, 10**6))), "cells and the limit"),
        (lambda _: qke.decode("PG3", [[0]], 0.01), "code: unknown code 'PG3'"),
        (lambda _: qke.run_protocol(HERS, HIS, code="PG3"), "code: unknown code 'PG3'"),
        (lambda _: qke.run_protocol(HERS, HIS, code="pg1-2-5", epsilon=1e-9), "c is too small"),
        (lambda _: qke.run_protocol(HERS, HIS, protocol="original", epsilon=1e-9), "no key with"),
        (lambda _: qke.key_length(10**6, 0.02, code="pg1-2-5"), "its own long codes"),
        (lambda _: qke.key_length(10**6, 0.02, protocol="original"), "no key with an ε"),
        (lambda _: qke.key_length(counts=[], protocol="improved"), "not counts or pulses"),
        (lambda code: qke.decode(code, [0] * 1057, 0.01), "syndromes: give a 2-dimensional"),
        (lambda code: qke.decode(code, [[0] * 244], 0.01), "has 1,057 checks"),
        (lambda code: qke.decode(code, [[0] * 1057], 2), "qber: '2' is not a rate"),
        (lambda _: qke.run_protocol(HERS, HIS[1:]), "80,000 bits and bob_bits 79,999"),
        (lambda _: qke.run_protocol([], []), "not empty"),
        (lambda _: qke.run_protocol("0101", "0101"), "alice_bits: give a 1-dimensional"),
        (lambda _: qke.run_protocol([0], [np.nan]), r"bob_bits\[0\] is neither"),
        (lambda _: qke.run_protocol(0 * HERS, 0 * HIS), "is not secret"),
        (lambda _: qke.run_protocol(HERS, HIS, protocol="bb84"), "protocol: 'bb84' is not"),
        (lambda _: qke.run_protocol(HERS, HIS, epsilon=1), "epsilon: '1' is not"),
        (lambda _: qke.run_protocol(HERS, HIS, code=qke.load_code(HAMMING)), "no net gain"),
        (lambda code: qke.run_protocol(HERS, HIS, protocol="finite-key", code=code), "its own"),
        (lambda _: qke.key_length(10**9, 0.02), "sifted_bits: .* to 50,000,000"),
        (lambda _: qke.key_length(10**6, float("nan")), "qber: 'nan' is not"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_wrong_argument_is_named(code, call, complaint):
    with pytest.raises(qke.InputError, match=complaint):
        call(code)


def test_improved_takes_a_codes_name_and_states_its_epsilon():
    result = qke.run_protocol(HERS, HIS, code="pg1-2-5-9-3")
    assert (result.summary["code"], result.summary["last_round"]["epsilon"]) == (
        "PG1(2,5,9,3)",
        1e-10,
    )
    assert np.array_equal(result.alice_key, result.bob_key)
    assert "last_round" not in qke.run_protocol(HERS, HIS, epsilon="none").summary


def test_the_key_length_of_improved_is_what_a_run_gains():
    # The best code at 2%. A run's own choice would follow the luck of its calibration.
    random, code = np.random.default_rng(1), "PG1(2,5,9,2)"
    hers = random.integers(0, 2, 1_000_000)
    summary = qke.run_protocol(hers, hers ^ (random.random(len(hers)) < 0.02), code=code).summary
    expected = qke.key_length(summary["sifted_bits"], 0.02, protocol="improved")
    assert summary["key_bits"] - summary["preshared_bits_spent"] == pytest.approx(
        expected, rel=0.03
    )
    assert qke.key_length(10**6, 0.08, protocol="improved") == 0
    assert qke.key_length(10**6, 0.02, protocol="improved", code="pg1-2-5-9-3") < 0.7 * expected
