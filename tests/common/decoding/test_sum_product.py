import math

import ldpc
import numpy as np
import pytest
from scipy.sparse import csr_matrix

from qke.common.decoding.decoder import Decoder
from qke.common.decoding.sum_product import SumProduct
from qke.common.files.matrices.library import load_checks
from support.matrices import irregular_checks, noisy_blocks


def outcomes(H, qber, blocks):
    errors, syndromes = noisy_blocks(H, qber, blocks)
    found, decoded = Decoder(H, "spa").decode(syndromes, qber)
    return syndromes, errors, decoded, (found ^ errors).nonzero_columns()


# From an independent implementation: its blocks, failed syndrome checks and undetected errors.
@pytest.mark.parametrize(
    ("name", "qber", "theirs", "failed", "undetected", "ours"),
    [
        ("PG1(2,3)", 0.05, 20_000, 1136, 2392, 4000),
        ("PG1(2,4)", 0.04, 10_000, 1117, 941, 2000),
        ("PG1(2,5)", 0.025, 4000, 595, 0, 400),
        ("EG1(2,5)", 0.03, 2000, 710, 0, 200),
        ("PG1(2,5,9,2)", 0.02, 4000, 4, 0, 400),
        ("PG1(2,5,9,2)", 0.025, 2000, 817, 0, 150),
        ("EG1(2,5,10,3)", 0.035, 2000, 87, 0, 250),
        ("PG1(2,5,10,4)", 0.06, 2000, 655, 0, 150),
        ("EG1(2,5,9,4)", 0.065, 2000, 115, 0, 250),
    ],
)
@pytest.mark.slow
def test_reference_failure_rates(name, qber, theirs, failed, undetected, ours):
    *_, decoded, wrong = outcomes(load_checks(name), qber, ours)
    for count, reference in (((~decoded).sum(), failed), ((decoded & wrong).sum(), undetected)):
        pooled = (count + reference) / (ours + theirs)
        deviation = math.sqrt(pooled * (1 - pooled) * (1 / ours + 1 / theirs))
        assert abs(count / ours - reference / theirs) <= 3 * deviation


@pytest.mark.parametrize(
    ("checks", "qber", "blocks"),
    [
        (lambda: load_checks("PG1(2,4)"), 0.04, 200),
        (lambda: load_checks("PG1(2,5,9,2)"), 0.025, 8),
        (lambda: irregular_checks(300, 600), 0.075, 120),
    ],
)
@pytest.mark.slow
def test_ldpc_loses_the_same_blocks(checks, qber, blocks):
    H = checks()
    syndromes, errors, _, wrong = outcomes(H, qber, blocks)
    peer = ldpc.BpDecoder(
        csr_matrix(H),
        error_rate=qber,
        max_iter=100,
        bp_method="product_sum",
        input_vector_type="syndrome",
    )
    found = np.array([peer.decode(syndrome) for syndrome in syndromes.T.to_array()])
    peer_wrong = (found != errors.T.to_array()).any(axis=1)
    assert 0.1 < peer_wrong.mean() < 0.9
    assert (wrong != peer_wrong).mean() < 0.07


def test_only_an_impatient_decoder_stops_before_100_iterations():
    H = load_checks("EG1(2,5,10,3)")
    _, syndromes = noisy_blocks(H, 0.035, 30)
    patient = SumProduct(H).decode(syndromes, 0.035)[1]
    impatient = SumProduct(H, patience=1).decode(syndromes, 0.035)[1]
    assert np.array_equal(Decoder(H, "spa").decode(syndromes, 0.035)[1], patient)
    assert 0 < impatient.sum() < patient.sum()
    assert patient[impatient].all()


@pytest.mark.parametrize("iterations", [3, 6])
def test_an_iteration_limit_means_what_it_does_in_the_ldpc_package(iterations):
    H = irregular_checks(200, 400)
    _, syndromes = noisy_blocks(H, 0.04, 200)
    peer = ldpc.BpDecoder(
        csr_matrix(H), error_rate=0.04, max_iter=iterations, bp_method="product_sum"
    )
    rows = syndromes.T.to_array()
    theirs = np.array([(H @ peer.decode(row) % 2 == row).all() for row in rows])
    ours = Decoder(H, "spa", iterations).decode(syndromes, 0.04)[1]
    assert 0.05 < theirs.mean() < 0.95
    assert (ours != theirs).mean() < 0.02


@pytest.mark.parametrize("method", ["spa", "fast"])
def test_more_iterations_decode_more_blocks(method):
    H = irregular_checks(200, 400)
    _, syndromes = noisy_blocks(H, 0.08, 300)
    few, usual, many = (
        Decoder(H, method, limit).decode(syndromes, 0.08)[1].sum() for limit in (5, 100, 1000)
    )
    assert few < usual < many
