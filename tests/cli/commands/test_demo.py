import json
import os
import signal
import subprocess

import psutil
import pytest

from support.services import QKE, qke, wait_until

CONTRACT = {
    *("protocol", "code", "rounds", "rounds_aborted", "abort_reasons", "qubits_sent"),
    *("sifted_bits", "block_bits", "qber", "blocks", "blocks_failed_syndrome"),
    *("blocks_failed_check", "key_bits", "preshared_bits_spent", "auth_bits_spent"),
    *("net_key_bits", "keys_match", "seconds"),
}


def demo(*flags, status=0):
    run = qke("demo", "--json", *flags)
    assert run.returncode == status, run.stderr
    return json.loads(run.stdout)


def test_the_default_demo_adds_up_and_writes_equal_keys(tmp_path):
    summary = demo("--key-out", tmp_path / "keys")

    assert summary.keys() >= CONTRACT
    assert (summary["protocol"], summary["code"]) == ("improved", "PG1(2,5,9,2)")
    assert summary["qber"] == pytest.approx(0.02, abs=0.002)
    spent = summary["preshared_bits_spent"] + summary["auth_bits_spent"]
    assert summary["net_key_bits"] == summary["key_bits"] - spent
    assert summary["net_key_bits"] / summary["block_bits"] > 0.5
    alices, bobs = (tmp_path / "keys" / f"{role}.key" for role in ("alice", "bob"))
    assert summary["keys_match"]
    assert alices.read_bytes() == bobs.read_bytes()
    assert alices.stat().st_size == (summary["key_bits"] + 7) // 8
    assert alices.stat().st_mode & 0o777 == 0o600


def test_the_trace_and_the_summary_tell_the_story():
    run = qke("demo", "--trace", "--rounds", 1, "--code", "pg1-2-5", "--qber", "1%")

    steps = [line.split() for line in run.stdout.splitlines() if line.startswith("  step")]
    assert [" ".join(step[1:6]) for step in steps[-17:-11]] == [
        "- alice → bob proposal",
        "- bob → alice acceptance",
        "1-3 alice → channel prepare",
        "4 bob → channel measure",
        "4 channel → bob outcomes",
        "4 bob → alice measured",
    ]
    for label in ("Qubits", "Sifted", "sampled", "syndrome check", "μ check", "spent", "Net gain"):
        assert label in run.stdout
    assert "hold the same" in run.stdout.splitlines()[-1]
    assert "1 of 1 rounds" in run.stderr


@pytest.mark.slow
def test_with_eve_on_every_qubit_no_key_is_made_and_none_is_spent():
    summary = demo("--eve", 1, "--rounds", 3, "--code", "PG1(2,5,9,2)", status=3)

    assert summary["abort_reasons"] == {"too_many_errors": 3}
    assert summary["key_bits"] == summary["preshared_bits_spent"] == summary["auth_bits_spent"] == 0


@pytest.mark.slow
def test_one_preshared_bit_is_enough():
    summary = demo("--code", "PG1(2,5)", "--seed-bits", 1, "--rounds", 4)

    assert summary["keys_match"]
    assert summary["net_key_bits"] > 10_000


@pytest.mark.slow
def test_a_chosen_seed_is_shown_growing_round_by_round():
    said = qke("demo", "--code=PG1(2,5)", "--seed-bits=1", "--qber=1%", "--rounds=3").stdout
    table = said.partition("seed")[2].partition("The tags")[0].replace(",", "").split()
    seed, *numbers = map(int, table)
    pools = [seed, *numbers[4::5]]

    # One block of [[1057, 570; 1]], less 20 compared bits, and then a block for each bit made.
    assert numbers[:7] == [1, 1, 1, 550, 550, 2, 550]
    assert len(pools) == 4 and pools[3] - seed == sum(numbers[3::5]) - sum(numbers[2::5])


@pytest.mark.slow
def test_the_original_protocol_reports_its_unequal_keys():
    summary = demo("--protocol", "original", "--code", "PG1(2,4)", "--qber", "4%", "--rounds", 2)

    assert (summary["keys_match"], summary["verified"]) == (False, False)


@pytest.mark.slow
def test_finite_key_states_its_bound():
    summary = demo("--protocol", "finite-key", "--round-bits", "5e5", "--epsilon", "1e-12")

    names = {"m", "k", "threshold", "nu", "leak_bits", "t", "eps_pa", "epsilon", "key_bits"}
    assert summary["last_round"].keys() > names | {"bases"}
    assert summary["assumptions"]
    assert summary["last_round"]["epsilon"] <= 1e-12
    assert summary["keys_match"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_stopping_the_demo_leaves_no_process_behind(tmp_path, number):
    process = subprocess.Popen(
        [*QKE, "demo", "--rounds", "1e6", "--code", "PG1(2,5)", "--round-bits", "5000"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    )
    assert any("rounds" in line for line in process.stderr)
    services = psutil.Process(process.pid).children()
    process.send_signal(number)

    assert len(services) == 3
    assert "Traceback" not in process.communicate(timeout=30)[1]
    wait_until(lambda: all(map(has_ended, services)), timeout=30)
    assert number == signal.SIGKILL or not list(tmp_path.iterdir())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--code", "turbo"], "`qke code` lists"),
        (["--code", "turbo"], "give auto, a name"),
        (["--code", "PG1(2,5)", "--code2", "turbo"], "give a name"),
        (["--code", "PG1(2,99)"], "size limit"),
        (["--code", "PG1(2,2)"], "no net gain"),
        (["--code", "PG1(2,5,9,2)", "--seed-bits", "100"], "raise --seed-bits"),
        (["--code", "PG1(2,5)", "--round-bits", "10"], "--round-bits 1057 or more"),
        (["--code", "PG1(2,5)", "--protocol", "finite-key"], "leave code at auto"),
        (["--qber", "2"], "like 0.02 or 2%"),
        (["--eve", "nan"], "like 0.02 or 2%"),
        (["--rounds", "0"], "whole number from 1"),
        (["--alice-raw", "a.csv"], "give both"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_that_says_what_to_do(flags, advice):
    run = qke("demo", *flags)

    assert (run.returncode, run.stdout) == (2, "")
    (line,) = run.stderr.splitlines()
    assert advice in line


def test_an_earlier_key_is_not_overwritten(tmp_path):
    (tmp_path / "bob.key").write_text("precious")

    assert qke("demo", "--key-out", tmp_path).returncode == 2
    assert (tmp_path / "bob.key").read_text() == "precious"
