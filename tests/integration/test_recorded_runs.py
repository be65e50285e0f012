"""Recordings and users' matrices through the real commands."""

import json
import os
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from qke.cli.main import run
from qke.common.files.matrices.library import load_code
from qke.common.files.matrices.readers import write_alist
from support.recordings import sifted_pair
from support.services import PATIENCE, QKE, Services, qke, wait_until

pytestmark = pytest.mark.slow

# So few errors, in a code that stands so many, that no round aborts by chance.
HERS, HIS = sifted_pair(60_000, 0.005)
H = load_code("PG1(2,5)").H


@pytest.fixture
def link(tmp_path):
    np.save(tmp_path / "a.npy", HERS)
    np.savetxt(tmp_path / "b.txt", HIS)
    with Services(tmp_path / "link", code="PG1(2,5)") as services:
        services.users = {}
        yield services
        for process in services.users.values():
            with process:
                process.kill()


def start(link, role, name, *flags, **environment):
    """As a user does: unsupervised, and with the report as the only output."""
    command = [*QKE, role, f"--config={link.config(role)}", f"--raw={link.folder.parent / name}"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    link.users[role] = subprocess.Popen(
        [*command, "--json", *flags], text=True, env=os.environ | environment, **pipes
    )


def ending(link, role):
    """The exit status, the report and the last word."""
    output, log = link.users[role].communicate(timeout=PATIENCE)
    assert "Traceback" not in log
    return link.users[role].returncode, output and json.loads(output), log.splitlines()[-1]


def run_both(link, hers, his):
    start(link, "bob", his)
    start(link, "alice", hers)
    return [ending(link, role) for role in ("alice", "bob")]


def pools(link):
    return [link.status(role)["pool_bits"] for role in ("alice", "bob")]


def test_both_parties_report_and_exit(link, tmp_path):
    np.savetxt(tmp_path / "inverted.txt", 1 - HIS, "%d")
    for status, report, last_word in run_both(link, "a.npy", "inverted.txt"):
        assert (status, report["preshared_bits_spent"], report["auth_bits_spent"]) == (3, 0, 0)
        assert "probably inverted" in last_word

    (her_status, hers, _), (his_status, his, _) = run_both(link, "a.npy", "b.txt")
    assert (her_status, his_status) == (0, 0)
    assert hers | {"seconds": 0} == his | {"seconds": 0}
    assert hers["calibration_bits"] + hers["sifted_bits"] + hers["leftover_bits"] == 60_000
    filled = pools(link)
    assert filled[0] == filled[1] > 0

    np.packbits(HIS).tofile(tmp_path / "swapped.bin")
    for status, report, last_word in run_both(link, "swapped.bin", "a.npy"):
        assert (status, report) == (2, "")
        assert "has fed this pool before" in last_word
    assert pools(link) == filled


def test_a_party_does_not_wait_for_one_whose_file_was_refused(link, tmp_path):
    (tmp_path / "bad.csv").write_text("bit,basis\n0,Z\n2,X\n")
    start(link, "alice", "a.npy", QKE_ROUND_TIMEOUT="0.5")
    start(link, "bob", "bad.csv")
    status, _, last_word = ending(link, "bob")
    assert status == 2
    assert "bad.csv, line 3: the bit is '2'" in last_word
    status, _, last_word = ending(link, "alice")
    assert status == 1
    assert "Bob did not connect" in last_word


def test_bob_reports_what_he_has_when_alice_is_gone(link, tmp_path):
    for name, bits in zip(("a.npy", "b.npy"), sifted_pair(400_000, 0.005), strict=True):
        np.save(tmp_path / name, bits)
    start(link, "bob", "b.npy")
    start(link, "alice", "a.npy", "--round-bits=20000", QKE_ROUND_INTERVAL="1")

    def has_key():
        for role, process in link.users.items():
            assert process.poll() is None, ending(link, role)
        return link.status("bob")["pool_bits"]

    wait_until(has_key)
    link.users["alice"].kill()
    status, report, last_word = ending(link, "bob")
    assert status == 1
    assert "Alice left before the end" in last_word
    assert report["key_bits"] > 0
    assert report["leftover_bits"] > 0


def test_demo_with_tables_and_two_matrix_files(tmp_path):
    assert run(["record", str(tmp_path), "--length=3e5", "--loss=50%", "--qber=0.5%"]) == 0
    write_alist(scipy.sparse.vstack([H, H[:9]]), tmp_path / "c1.alist")
    scipy.io.mmwrite(tmp_path / "c2.mtx", load_code("PG2(2,5)").H[::-1])
    flags = "--alice-raw alice.csv --bob-raw bob.csv --code c1.alist --code2 c2.mtx --key-out ."
    demo = qke("demo", *flags.split(), "--json", cwd=tmp_path)
    report = json.loads(demo.stdout)
    assert (demo.returncode, report["code"]) == (0, "c1.alist+c2.mtx")
    key = (tmp_path / "alice.key").read_bytes()
    assert key == (tmp_path / "bob.key").read_bytes()
    assert len(key) == -(-report["key_bits"] // 8) > 0


def test_different_matrices_are_found_before_any_qubit_is_sent(tmp_path):
    scipy.sparse.save_npz(tmp_path / "h.npz", H)
    write_alist(H[:, ::-1], tmp_path / "other.alist")
    with Services(tmp_path / "link", code=str(tmp_path / "h.npz")) as link:
        link.start("channel")
        link.start("bob", f"--code={tmp_path / 'other.alist'}")
        alice = qke("alice", "--config", link.config("alice"), "--rounds=1", "--json")
        wait_until(lambda: "the parties hold different matrices" in link.log("bob"))
    report = json.loads(alice.stdout)
    assert alice.returncode
    assert "different matrices: Alice has h.npz" in report["last_abort_detail"]
    assert report["qubits_sent"] == report["calibration_qubits"] == 0
