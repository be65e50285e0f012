import os
from pathlib import Path

import pytest

from qke.common.errors import InputError
from qke.common.files.config import ConfigFile, render_config
from qke.common.settings import CONFIGS

# Users keep files like these, so every later release has to read them unchanged.
SAMPLES = Path(__file__).parent / "configs"
CHANNEL = (SAMPLES / "channel.toml").read_text()


@pytest.fixture(autouse=True)
def no_overrides(monkeypatch):
    for name in [name for name in os.environ if name.startswith("QKE_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


def load(path, role="channel", **flags):
    return ConfigFile(path).load(role, CONFIGS[role], flags)


@pytest.mark.parametrize(
    ("role", "expected"),
    [
        (
            "alice",
            {
                "code": "PG1(2,5,9,2)",
                "code2": str(SAMPLES / "matrices" / "c2.alist"),
                "mu": 24,
                "epsilon": 1e-12,
                "round_bits": 500_000,
                "round_interval": 0.5,
                "round_timeout": 30,
                "pool_capacity_bits": 10**6,
                "key_lifetime": 600,
                "bob": ("bob.example", 7401),
                "channel": ("::1", 7400),
                "log_format": "json",
                "store": SAMPLES / "keys.db",
            },
        ),
        ("bob", {"protocol": "finite-key", "code": "auto", "listen": ("127.0.0.1", 7401)}),
        ("channel", {"qber": 0.03, "loss": 0.25, "private_key": SAMPLES / "channel.key"}),
    ],
)
def test_version_1_configs(role, expected):
    config = load(SAMPLES / f"{role}.toml", role)
    assert {key: getattr(config, key) for key in expected} == expected


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CHANNEL, "utf-8-sig"),
        (CHANNEL, "utf-16"),
        (f"# Größe\n{CHANNEL}", "cp1252"),
        (f"Lab 3: the long fibre\n=====\n\n; checked\n// twice\n{CHANNEL}", "utf-8"),
        (f"```toml\n{CHANNEL}```\n", "utf-8"),
        (CHANNEL.replace(" = ", "\xa0=\t").replace("\n", " \n\n  "), "utf-8"),
        (CHANNEL.replace("qber", "QBER").replace('"channel"', '" Channel "'), "utf-8"),
        (CHANNEL.replace("private_key", "Private-Key").replace("= 1\n", '= "1.0"\n'), "utf-8"),
    ],
    ids=range(8),
)
def test_configs_as_people_save_them(path, text, encoding):
    path.write_text(CHANNEL)
    clean = load(path)
    path.write_text(text, encoding, newline="\r\n")
    assert load(path) == clean


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("qber", "qbre", ", line 4: unknown key 'qbre'; did you mean 'qber'"),
        ("eve = 0.0", "mu = 20", ", line 6: unknown key 'mu' here; it belongs .* alice or bob"),
        ("eve = 0.0", "loss = 0.1", ", line 6: this key is set twice"),
        ("eve = 0.0", "LOSS = 0.1", r", line \d: 'LOSS' is set twice"),
        ("eve = 0.0", "eve = true", ", line 6: eve must be one number"),
        ("eve = 0.0", "[extra]", ", line 6: unknown key 'extra'"),
        ('"3%"', "3%", ", line 4: .*write each line like"),
        ('"3%"', "3", ", line 4: qber: '3' is not a rate"),
        ('"ca.crt"', r'"C:\qke\ca.crt"', ", line 9: .*/ in paths"),
        ("127.0.0.1:7400", "7400", ", line 7: listen: '7400' is not an address"),
        ("version = 1", "version = 2", ", line 1: .*upgrade qke"),
        ("version = 1", "loss: 0.5\nversion = 1", ", line 1: .*write each line like"),
        ('"channel"', '"bob"', ', line 2: this is not a config with role = "channel"'),
        ('ca = "ca.crt"', "", ": the key ca is missing"),
    ],
)
def test_a_wrong_config_names_the_file_the_line_and_the_cause(path, old, new, complaint):
    path.write_text(CHANNEL.replace(old, new))
    with pytest.raises(InputError, match=rf"config\.toml{complaint}"):
        load(path)


def test_the_environment_overrides_the_file_and_flags_override_both(monkeypatch):
    monkeypatch.setenv("QKE_QBER", "5%")
    monkeypatch.setenv("QKE_EVE", "0.5")
    monkeypatch.setenv("QKE_LOSS", "")
    config = load(SAMPLES / "channel.toml", eve=0.1, qber=None)
    assert (config.qber, config.eve, config.loss) == (0.05, 0.1, 0.25)


def test_a_wrong_override_names_its_variable(monkeypatch):
    monkeypatch.setenv("QKE_QBER", "high")
    with pytest.raises(InputError, match=r"^QKE_QBER: qber: 'high' is not a rate"):
        load(SAMPLES / "channel.toml")


def test_a_rendered_path_comes_back_whatever_it_holds(path):
    odd = path.parent / 'a\xa0b "c" \\ ; # é.crt'
    values = {"listen": "127.0.0.1:1", "ca": odd, "certificate": "c", "private_key": "k"}
    path.write_text(render_config("channel", values), "utf-8")
    assert load(path).ca == odd


PAIRS = '[{ alice = "a", bob = "b:1@x" }, { alice = "a", bob = "c" }]'


@pytest.mark.parametrize(
    ("line", "variable"),
    [
        (f"applications = {PAIRS}", ""),
        ('[[applications]]\nalice="a"\nbob="b:1@x"\n[[applications]]\nalice="a"\nbob="c"', ""),
        ("", PAIRS),
    ],
)
def test_applications_are_listed_in_the_file_or_a_variable(path, monkeypatch, line, variable):
    monkeypatch.setenv("QKE_APPLICATIONS", variable)
    path.write_text(f"{(SAMPLES / 'bob.toml').read_text()}\n{line}\n")
    assert load(path, "bob").partners("alice") == {"a": {"b:1@x", "c"}}
    assert load(path, "bob").partners("bob") == {"b:1@x": {"a"}, "c": {"a"}}


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        *((bad, "write it like") for bad in ('["a", "b"]', '"a, b"', "true", '[{ alice = "a" }]')),
        ('[{ alice = "a", bob = " " }]', "SAE ID"),
        ('[{ alice = "a", bob = 7 }]', "in quotes"),
        ('[{ alice = "a", bob = "a" }]', "two names"),
    ],
)
def test_a_bad_list_of_applications_is_refused_with_its_line(path, value, cause):
    path.write_text(f"{(SAMPLES / 'bob.toml').read_text()}\napplications = {value}\n")
    with pytest.raises(InputError, match=rf"line \d+: applications: .*{cause}"):
        load(path, "bob")
