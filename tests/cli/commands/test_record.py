import shlex
import stat

import numpy as np
import pytest

from qke.cli.main import run
from qke.common.files.apparatus import read_apparatus
from qke.common.files.recordings.readers import open_recording
from qke.common.randomness import Randomness
from qke.lab import recording
from support.recordings import RecordedLink

FORMATS = ["table", "states", "text", "lines", "npy", "packed"]


@pytest.fixture(autouse=True)
def many_seeded_pieces(monkeypatch):
    seeds, start = (bytes([number]) * 32 for number in range(256)), Randomness.__init__
    monkeypatch.setattr(
        Randomness, "__init__", lambda self, key=None: start(self, key or next(seeds))
    )
    monkeypatch.setattr(recording, "AT_ONCE", 1 << 15)


def write(folder, *flags):
    assert run(["record", str(folder), *flags]) == 0
    return sorted(folder.iterdir())


@pytest.mark.parametrize("form", FORMATS)
def test_each_form_is_private_and_gives_key(tmp_path, form):
    paths = write(tmp_path, "--format", form, "--length", "160000", "--qber", "1.5%")
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o600, 0o600]
    for protocol in ("improved", "finite-key"):
        outcome = RecordedLink(protocol=protocol).run(*map(open_recording, paths))
        sifted = pytest.approx(80_000, rel=0.02) if form in FORMATS[:2] else 160_000
        assert outcome["recorded_bits"] == sifted
        assert outcome["net_key_bits"] > 0


def test_loss_and_eve_in_a_table(tmp_path):
    paths = write(tmp_path, "--length", "2e5", "--qber", "0", "--loss", "75%", "--eve", "40%")
    hers, his = (np.loadtxt(path, str, delimiter=",", skiprows=1) for path in paths)
    assert hers[:, 0].astype(int).tolist() == list(range(200_000))
    assert len(his) == pytest.approx(50_000, rel=0.03)
    hers = hers[his[:, 0].astype(int)]
    wrong, same_basis = hers[:, 1] != his[:, 1], hers[:, 2] == his[:, 2]
    assert wrong[same_basis].mean() == pytest.approx(0.4 / 4, abs=0.012)
    assert wrong[~same_basis].mean() == pytest.approx(0.5, abs=0.02)


def test_errors_in_packed_bits_and_the_command_that_reads_them(tmp_path, capsys):
    folder = tmp_path / "my run"
    paths = write(folder, "--format", "packed", "--qber", "3%", "--bit-order", "little")
    hers, his = (np.unpackbits(np.fromfile(path, np.uint8)) for path in paths)
    assert len(hers) == 10**6
    assert (hers != his).mean() == pytest.approx(0.03, abs=0.0012)
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command[3::2] == [*map(str, paths), "little"]


def test_it_never_overwrites(tmp_path, capsys):
    (tmp_path / "bob.csv").write_text("mine")
    assert run(["record", str(tmp_path)]) == 2
    assert "bob.csv exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--format packed --length 9", "a multiple of 8"),
        ("--bit-order little", "only with --format packed"),
        ("--loss 1", "Bob records nothing"),
        ("--qber 2", "not a rate"),
    ],
)
def test_wrong_flags_write_nothing(tmp_path, capsys, flags, complaint):
    assert run(["record", str(tmp_path), *flags.split()]) == 2
    assert complaint in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_interrupted_run_leaves_no_half_file(tmp_path, monkeypatch):
    def interrupt(*_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(recording, "transmit", interrupt)
    assert run(["record", str(tmp_path)]) == 130
    assert not list(tmp_path.iterdir())


def test_time_tags_have_the_stated_jitter_dead_time_strays_and_clocks(tmp_path):
    flags = ["--jitter", "1ns", "--dead-time", "0.1us", "--background", "2e4", "--loss", "50%"]
    flags += ["--clock-offset=-2", "--clock-drift", "3us", "--length", "300000"]
    alice, apparatus, bob = write(tmp_path, "--format", "time-tags", *flags)
    hers, his = (np.loadtxt(path, np.int64, delimiter=",", skiprows=1) for path in (alice, bob))
    assert (len(hers), len(his)) == pytest.approx((360_000, 210_000), rel=0.02)
    assert np.diff(his[:, 0]).min() >= 0
    assert 100_000 <= np.diff(his[his[:, 1] == 6, 0]).min() < 105_000
    times = (his[:, 0] + 2e12) / (1 + 3e-6)
    nearest = np.searchsorted(hers[:, 0], times - 6000).clip(max=len(hers) - 1)
    differences = hers[nearest, 0] - times
    paired = np.abs(differences) < 6000
    assert paired.sum() == pytest.approx(150_000, rel=0.02)
    assert differences[paired].std() == pytest.approx(1414, rel=0.03)
    assert read_apparatus(apparatus).bob.dead_times == (100_000,) * 4
