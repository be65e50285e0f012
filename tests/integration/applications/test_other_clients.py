"""Clients that others wrote, unchanged, and the example in the docs."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from etsi_qkd_014_client import QKD014Client
from qkdsec.client import ETSI014Client, KMEHTTPError

from support.applications import OTHER, PARTIES, credentials

MANUAL = Path(__file__).parents[3] / "docs" / "key-delivery.md"


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.mark.parametrize("master", PARTIES)
def test_etsi_qkd_014_client(link, master):
    slave = OTHER[master]
    near, far = (
        QKD014Client(str(link.ports.api(side)), *credentials(link, f"{side}-app"))
        for side in (master, slave)
    )
    code, status = near.get_status(f"{slave}-app")
    assert (code, status.master_sae_id, status.key_size) == (200, f"{master}-app", 256)
    for options in ({}, {"number": 3, "size": 512, "extension_optional": {"colour": "blue"}}):
        code, drawn = near.get_key(f"{slave}-app", **options)
        keys = {key.key_id: key.key for key in drawn.keys}
        assert (code, len(keys)) == (200, options.get("number", 1))
        code, collected = far.get_key_with_key_IDs(f"{master}-app", list(keys))
        assert (code, {key.key_id: key.key for key in collected.keys}) == (200, keys)
    code, error = far.get_key_with_key_IDs(f"{master}-app", list(keys))
    assert (code, error.message) == (400, "one or more keys specified are not found on KME")
    code, error = near.get_key(f"{slave}-app", extension_mandatory={"colour": "blue"})
    assert (code, error.message) == (400, "not all extension_mandatory parameters are supported")


@pytest.mark.parametrize(("master", "method"), [("alice", "GET"), ("bob", "POST")])
def test_qkdsec(link, master, method):
    def client(side):
        *pair, authority = credentials(link, f"{side}-app")
        url = f"https://{link.ports.api(side)}"
        return ETSI014Client(url, client_cert=tuple(pair), verify=authority)

    slave = OTHER[master]
    with client(master) as near, client(slave) as far:
        assert near.status(f"{slave}-app").target_kme_id == slave
        keys = near.get_enc_keys(f"{slave}-app", number=2, method=method)
        key_ids = [key.key_id for key in keys]
        assert [len(key.key) for key in keys] == [32, 32]
        assert far.get_dec_keys(f"{master}-app", key_ids=key_ids) == keys
        with pytest.raises(KMEHTTPError, match=r"400.*not found"):
            far.get_dec_keys(f"{master}-app", key_ids=key_ids)


def test_qkdsec_doctor_objects_only_where_it_contradicts_the_standard(link):
    certificate, key, authority = credentials(link, "alice-app")
    doctor = subprocess.run(
        [
            *(Path(sys.executable).with_name("qkdsec"), "doctor"),
            *(f"https://{link.ports.api('alice')}", "--slave-sae-id=bob-app", "--format=json"),
            *(f"--cert={certificate}", f"--key={key}", f"--ca-cert={authority}"),
        ],
        capture_output=True,
    )
    verdicts = {each["name"]: each["status"] for each in json.loads(doctor.stdout)["results"]}
    # It collects from the side that drew, and wants 404 where clause 6.4 has 400.
    assert verdicts.pop("dec_keys_roundtrip") == "fail"
    assert verdicts.pop("error_contract_404") == "warn"
    assert list(verdicts.values()) == ["pass"] * 8


def test_the_manuals_example_carries_a_file_across_once(link, tmp_path):
    section = MANUAL.read_text().partition("## Encrypting a file")[2]
    script, session = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    for port, side in (("7402", "alice"), ("7403", "bob")):
        script = script.replace(f'{port}"', f'{link.ports.api(side).port}"')
    (tmp_path / "seal.py").write_text(script)
    (tmp_path / "link").symlink_to(link.folder)
    (tmp_path / "letter.txt").write_bytes(letter := os.urandom(1000))

    def shell(line):
        line = line.replace("python", shlex.quote(sys.executable))
        return subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True).returncode

    encrypt, decrypt = session.splitlines()
    assert (shell(encrypt), shell(decrypt)) == (0, 0)
    assert letter[:16] not in (tmp_path / "letter.sealed").read_bytes()
    assert (tmp_path / "copy.txt").read_bytes() == letter
    assert shell(decrypt) != 0
