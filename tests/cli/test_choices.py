"""The flags and config keys of sources and fibres."""

import json
import shlex

import pytest

import qke
from qke.cli.main import run
from qke.common.errors import InputError
from qke.common.files.config import ConfigFile, link_settings
from qke.common.settings import CONFIGS
from support.services import qke as command


def config(folder, role, **flags):
    return ConfigFile(folder / role / "config.toml").load(role, CONFIGS[role], flags)


def test_init_writes_each_flag_where_it_belongs(tmp_path):
    flags = (
        "--source decoy --distance 80km --attenuation 0.16 --efficiency 25% --dark 1e-7 --z-basis "
        "80% --attack split --intensities 0.5,0.1,0 --intensity-shares 70%,20%,10%"
    )
    assert run(["init", str(tmp_path), *flags.split()]) == 0
    channel = config(tmp_path, "channel")
    assert (channel.distance, channel.attenuation, channel.efficiency, channel.dark) == (
        80,
        0.16,
        0.25,
        1e-7,
    )
    assert channel.attack == "split"
    for party in (config(tmp_path, role) for role in ("alice", "bob")):
        assert (party.protocol, party.z_basis) == ("finite-key", 0.8)
        assert (party.intensities, party.intensity_shares) == ((0.5, 0.1, 0), (0.7, 0.2, 0.1))
    assert config(tmp_path, "alice", z_basis="auto").z_basis is None


def test_pulses_imply_finite_key_in_a_config_too(tmp_path, monkeypatch):
    assert run(["init", str(tmp_path)]) == 0
    with pytest.raises(InputError, match="--z-basis: z_basis: improved needs equal bases"):
        config(tmp_path, "alice", z_basis=0.9)
    with (tmp_path / "alice" / "config.toml").open("a") as file:
        file.write("intensities = [0.5, 0.1, 0]\n")
    assert config(tmp_path, "alice").source == "decoy"
    monkeypatch.setenv("QKE_SOURCE", "Decoy")
    assert config(tmp_path, "bob").protocol == "finite-key"


def test_a_config_that_pulses_overrule_runs_with_a_warning(tmp_path):
    assert run(["init", str(tmp_path)]) == 0
    file = ConfigFile(tmp_path / "bob" / "config.toml")
    assert file.load("bob", CONFIGS["bob"]).protocol == "improved"
    assert not file.warnings
    assert file.load("bob", CONFIGS["bob"], {"source": "decoy"}).protocol == "finite-key"
    (warning,) = file.warnings
    assert "line 4: protocol: laser pulses need finite-key" in warning


@pytest.mark.parametrize(
    "clash",
    [
        {"protocol": "improved", "source": "decoy"},
        {"source": "qubit", "intensities": "0.5,0.1,0"},
        {"protocol": "original", "z_basis": "0.9"},
    ],
)
def test_flags_services_and_keywords_refuse_alike(clash, tmp_path, capsys):
    with pytest.raises(InputError) as refusal:
        link_settings(clash)
    cause = str(refusal.value).partition(": ")[2]
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in clash.items()]
    assert run(["init", str(tmp_path), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert run(["init", str(tmp_path)]) == 0
    with pytest.raises(InputError, match=cause):
        config(tmp_path, "alice", **clash)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("demo --source decoy --protocol improved", "laser pulses need finite-key"),
        ("demo --source qubit --intensities 0.5,0.1,0", "--source: laser pulses need decoy"),
        ("demo --z-basis 0.9", "--z-basis: improved needs equal bases"),
        ("demo --protocol finite-key --z-basis 1", "a single basis"),
        ("demo --attack split --eve 1", "set --source to decoy"),
        ("demo --source decoy --attack split", "--attack needs --eve"),
        ("demo --dark 1e-6", "set --source to decoy"),
        ("demo --intensities 0.5", "three intensities, not 1"),
        ("demo --intensities 0.1,0.5,0", "must fall"),
        ("demo --intensities signal,decoy,vacuum", "mean photon numbers"),
        ("demo --intensity-shares 0.7,0.2,0.2", "add up to 1"),
        ("demo --distance -3", "from 0 to 1000 km"),
        ("demo --source decoy --efficiency 0", "see nothing"),
        ("demo --alice-raw a --bob-raw b --distance 5", "--distance has no meaning"),
        ("rate --distance 50", "add --source decoy"),
        ("rate --source decoy --distance 0:200", "like 0:200:10"),
        ("rate --source decoy --distance 0:200:1e-9", "up to 500 distances"),
        ("rate --source decoy --qber 1% 2%", "give one value"),
        ("record nowhere --source decoy --format npy", "need a table"),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, complaint, capsys):
    assert run(flags.split()) == 2
    assert complaint in capsys.readouterr().err


def test_rate_gives_the_best_settings_by_distance(tmp_path, capsys):
    flags = f"rate --source decoy --qber 1% --distance 0:200:100 --json --plot {tmp_path}/rate.svg"
    assert run(flags.split()) == 0
    near, far, beyond = json.loads(capsys.readouterr().out)["rates"]
    assert near["limit"] == pytest.approx(0.152, abs=1e-3)
    assert far["limit"] > far["net_rate"] > 8.5e-5
    assert beyond["key_bits"] == beyond["net_rate"] == 0
    assert far["key_bits"] == qke.key_length(10**7, 0.01, source="decoy", distance=100)
    settings = {name: far[name] for name in ("z_basis", "intensities", "intensity_shares")}
    assert far["key_bits"] == qke.key_length(10**7, 0.01, source="decoy", distance=100, **settings)
    assert "repeaterless" in (tmp_path / "rate.svg").read_text()


@pytest.mark.slow
def test_recorded_pulses_give_key_by_the_printed_command(tmp_path, capsys):
    assert (
        run(
            [
                "record",
                str(tmp_path),
                "--source=decoy",
                "--distance=100",
                "--length=2e9",
                "--qber=1%",
            ]
        )
        == 0
    )
    demo = command(*shlex.split(capsys.readouterr().out.splitlines()[-1])[1:], "--json")
    report = json.loads(demo.stdout)
    assert (demo.returncode, report["keys_match"]) == (0, True)
    assert 0 < report["key_bits"] < report["last_round"]["decoy"]["single_photon_bits"]
