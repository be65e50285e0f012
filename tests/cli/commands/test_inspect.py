import json

import numpy as np
import pytest

from qke.cli.main import run
from qke.common.files.apparatus import read_apparatus
from support.time_tags import RawLink, apart, entangled, write_apparatus, write_tags

DELAYS = (0, 7000, -2500, 400), (0, -900, 12_000, 3000)


def inspect(capsys, *flags):
    assert run(["inspect", *map(str, flags), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def flawed_run(folder, seed):
    """With delays, a dead time, a weak detector, and Bob's channels wired as A, H, D, V."""
    folder.mkdir()
    hers, his = entangled(120_000, clock=apart, seed=seed)
    hers = hers.thinned((1, 0.7, 1, 1)).with_dead_time(20_000).delayed(DELAYS[0])
    his = his.with_dead_time(20_000).delayed(DELAYS[1])
    his.states = np.array([1, 3, 2, 0])[his.states]
    return write_tags(folder / "a.npy", hers, "alice"), write_tags(folder / "b.npy", his, "bob")


def test_the_pairs_the_clock_the_errors_and_the_key_are_those_of_the_run(tmp_path, capsys):
    hers, his = entangled(100_000, clock=apart, gap=1e7)
    his.states ^= (his.pairs > 75_000) & (np.random.default_rng(0).random(len(his.pairs)) < 0.03)
    paths = (
        write_tags(tmp_path / "a.npy", hers, "alice"),
        write_tags(tmp_path / "b.npy", his, "bob"),
    )
    apparatus = write_apparatus(tmp_path)
    found = inspect(capsys, *paths, "--apparatus", apparatus, "--plot", tmp_path / "p.svg")
    numbers, a, b = np.intersect1d(hers.pairs, his.pairs, return_indices=True)
    truth = np.bincount((4 * hers.states[a] + his.states[b])[numbers >= 0]).reshape(4, 4)
    assert np.abs(found["pairs"] - truth).max() < 20
    assert found["clock"] == pytest.approx({"offset": 1e12, "drift": 1e-5}, rel=1e-3)
    assert found["bob"]["detectors"]["V"]["clicks"] == np.count_nonzero(his.states == 1)
    rates = [stretch["bases"]["Z"]["qber"] for stretch in found["errors_along"]]
    assert np.mean(rates[:11]) < 0.025 < 0.04 < np.mean(rates[-3:])
    assert not found["warnings"]
    assert "Errors along the file" in (tmp_path / "p.svg").read_text()
    key_bits, _ = RawLink(tmp_path).run(*paths, apparatus)
    assert found["expected_key_bits"] == pytest.approx(key_bits, rel=0.25)


def test_a_draft_finds_the_apparatus_and_gives_its_own_run_no_epsilon(tmp_path, capsys):
    calibration, draft = flawed_run(tmp_path / "one", seed=1), tmp_path / "draft.toml"
    assert not inspect(capsys, *calibration, "--draft", draft)["warnings"]
    apparatus = read_apparatus(draft)
    assert apparatus.bob.channels == {"5": 0, "7": 1, "6": 2, "4": 3}
    assert apparatus.alice.delays == pytest.approx(DELAYS[0], abs=25)
    assert apparatus.bob.delays == pytest.approx(DELAYS[1], abs=25)
    assert apparatus.bob.dead_times == pytest.approx((20_000,) * 4, rel=0.1)
    assert apparatus.alice.kept_shares == pytest.approx((0.7, 1, 1, 1), abs=0.03)
    assert apparatus.alice.window == pytest.approx(3.5 * 212, rel=0.1)

    link = RawLink(tmp_path)
    assert link.run(*flawed_run(tmp_path / "two", seed=2), draft)[0] > 8000
    assert link.alice.reports[-1].epsilon
    for path in calibration:
        np.save(path, np.load(path)[30_000:] + np.array([777, 0]))
    assert "no ε" in inspect(capsys, *calibration, "--apparatus", draft)["warnings"][0]
    assert "has no ε" in link.fail(*calibration, draft)
    plain = RawLink(tmp_path, "improved", epsilon="none")
    assert plain.run(*calibration, draft)[0]
    assert plain.alice.reports[-1].epsilon is None
    assert run(["inspect", *map(str, calibration), "--draft", str(draft)]) == 2


def test_one_file_with_both_parties_and_a_trigger_is_split(tmp_path, capsys):
    hers, his = entangled()
    trigger = np.arange(0, hers.times[-1], 200_000)
    times = np.r_[hers.times, his.times, trigger]
    channels = np.r_[2 * hers.states + 1, 2 * his.states + 2, np.zeros(len(trigger), int)]
    np.save(path := tmp_path / "both.npy", np.stack((channels, times), 1)[np.argsort(times)])
    found = inspect(capsys, path)
    assert [each["channel"] for each in found["bob"]["detectors"].values()] == [*"2468"]
    assert found["bases"]["X"]["qber"] == pytest.approx(0.02, abs=0.006)


def test_what_would_be_refused_is_only_a_warning(tmp_path, capsys):
    hers, his = entangled()
    paths = [write_tags(tmp_path / "a.csv", hers, "alice")]
    paths.append(write_tags(tmp_path / "b.csv", his.delayed((0, 0, 5000, 0)), "bob"))
    assert run(["inspect", *map(str, paths), "--apparatus", str(write_apparatus(tmp_path))]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "FAILED timing" in shown
    assert "Bob's D (channel 6) by +" in shown
    assert shown.endswith("Key to expect from finite-key: none.")
    alone = inspect(capsys, paths[1], "--apparatus", tmp_path / "apparatus.toml")
    assert (alone["bob"]["rows"], alone["expected_key_bits"]) == (len(his.times), None)


@pytest.mark.parametrize(("form", "sifted"), [("table", 24_000), ("packed", 96_000)])
def test_tables_and_sifted_bits_are_shown_too(tmp_path, capsys, form, sifted):
    assert (
        run(["record", str(tmp_path), "--format", form, "--length", "96000", "--loss", ".5"]) == 0
    )
    capsys.readouterr()
    before = sorted(tmp_path.iterdir())
    found = inspect(capsys, *before)
    assert sum(b["sifted_bits"] for b in found["bases"].values()) == pytest.approx(sifted, rel=0.04)
    assert found["bases"]["Z"]["qber"] == pytest.approx(0.02, abs=0.007)
    assert 0.2 * sifted < found["expected_key_bits"] < 0.6 * sifted
    assert sorted(tmp_path.iterdir()) == before
