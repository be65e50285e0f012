"""ETSI GS QKD 014, request by request, against the running services."""

import http.client
import json
import socket
import ssl
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from qke.cli.main import run
from support.applications import SMALL, Application, consumed, credentials, keys_of
from support.services import Services, wait_until

NOT_FOUND = (400, {"message": "one or more keys specified are not found on KME"})
UNKNOWN = str(uuid.UUID(int=0))


def test_status_names_the_caller_by_its_certificate(bob):
    assert bob.call("status") == (
        200,
        {
            "source_KME_ID": "bob",
            "target_KME_ID": "alice",
            "master_SAE_ID": "bob-app",
            "slave_SAE_ID": "alice-app",
            "key_size": 256,
            "stored_key_count": SMALL["pool_capacity_bits"] // 512,
            "max_key_count": SMALL["pool_capacity_bits"] // 512,
            "max_key_per_request": 128,
            "max_key_size": 65536,
            "min_key_size": 8,
            "max_SAE_ID_count": 0,
        },
    )


@pytest.mark.parametrize(
    ("route", "body", "lengths"),
    [
        ("enc_keys", None, [32]),
        ("enc_keys", b"", [32]),
        ("enc_keys?number=2&size=64", None, [8, 8]),
        ("/api/v1/keys/bob-app//enc_keys", None, [32]),
        ("//api/v1//keys//bob-app/enc_keys/", None, [32]),
        ("enc_keys/?size=64", None, [8]),
        ("enc_keys", {"additional_slave_SAE_IDs": []}, [32]),
        ("enc_keys?number=2&size=64", b"", [8, 8]),
        ("enc_keys?number=2&size=64", {}, [8, 8]),
        ("enc_keys?number=2", {"number": 2, "size": 64}, [8, 8]),
        ("enc_keys?key_size=256", None, [32]),
        ("enc_keys?key_size=512&Number=2", None, [64, 64]),
        ("enc_keys?keySize=512", {"Size": 512}, [64]),
        ("enc_keys?key_length=256&count=1&account=ann&timeout=5&_=1700000000000", None, [32]),
        ("enc_keys", {"master_SAE_ID": "alice-app", "size": 64}, [8]),
        ("enc_keys", {"number": 3, "size": None, "extension_optional": [{"x": 1}]}, [32] * 3),
    ],
)
def test_each_form_of_request_gives_keys_that_get_collects(alice, bob, route, body, lengths):
    keys = keys_of(*alice.call(route, body))
    assert [len(key) for key in keys.values()] == lengths
    for key_id, key in keys.items():
        assert str(uuid.UUID(key_id, version=4)) == key_id
        assert keys_of(*bob.call(f"dec_keys?key_ID={key_id.upper()}")) == {key_id: key}


def test_a_get_may_have_a_body_or_a_list_of_ids(alice, bob):
    keys = keys_of(*alice.call("enc_keys", {"size": 512, "number": 2}, method="GET"))
    assert [len(key) for key in keys.values()] == [64, 64]
    assert keys_of(*bob.call(f"dec_keys?key_IDs={','.join(keys)}")) == keys


def test_the_advertised_limits_are_the_real_ones(alice, bob):
    status = alice.call("status")[1]
    for field, limit, step in (
        ("number", status["max_key_per_request"], 1),
        ("size", status["max_key_size"], 8),
        ("size", status["min_key_size"], -8),
    ):
        keys = alice.take(**{field: limit})
        assert bob.get(keys) == keys
        assert (len(keys) if field == "number" else 8 * len(*keys.values())) == limit
        assert alice.call("enc_keys", {field: limit + step})[0] == 400


def test_both_sides_draw_at_once_and_never_the_same_bits(link, alice, bob):
    def draw(master, slave, size):
        keys = master.take(number=2, size=size)
        assert slave.get(keys) == keys
        return list(keys.values())

    before = consumed(link)
    orders = [(*pair, size) for size in (256, 264, 520) for pair in ((alice, bob), (bob, alice))]
    with ThreadPoolExecutor(16) as pool:
        keys = [key for some in pool.map(lambda order: draw(*order), orders * 10) for key in some]
    windows = [key[at : at + 12] for key in keys for at in range(len(key) - 11)]
    assert len(set(windows)) == len(windows)
    bits = 8 * sum(map(len, keys))
    assert consumed(link) == [(drawn + bits, waiting) for drawn, waiting in before]


def test_of_many_who_ask_at_once_one_gets_the_key(alice, bob):
    keys = alice.take()
    with ThreadPoolExecutor(8) as pool:
        answers = sorted(pool.map(bob.ask_for, [keys] * 8), key=lambda answer: answer[0])
    assert keys_of(*answers[0]) == keys
    assert answers[1:] == [NOT_FOUND] * 7


def test_only_the_named_application_collects(link, alice, bob):
    assert run(["cert", "issue", str(link.folder), "carol"]) == 0
    for_carol, for_bob = Application(link, "alice", other="carol").take(), alice.take()
    carol = Application(link, "bob", name="carol")
    assert bob.ask_for(for_carol)[0] == 401
    assert bob.ask_for([*for_bob, *for_carol])[0] == 401
    assert Application(link, "bob", "alice-app", other="carol").ask_for(for_carol)[0] == 401
    assert Application(link, "bob", other="carol").ask_for(for_bob) == NOT_FOUND
    assert alice.ask_for(for_bob) == NOT_FOUND
    assert (carol.get(for_carol), bob.get(for_bob)) == (for_carol, for_bob)


def test_a_collection_is_all_or_nothing(alice, bob):
    keys = alice.take(number=2)
    assert bob.ask_for([*keys, UNKNOWN]) == NOT_FOUND
    assert bob.ask_for([*keys, *keys])[0] == 400
    assert list(bob.get(reversed(keys)).items()) == list(reversed(keys.items()))


REFUSALS = [
    ("enc_keys?size=257", None, 400, "size shall be a multiple of 8"),
    ("enc_keys?size=7", None, 400, "size shall be a multiple of 8"),
    *((f"enc_keys?{q}", None, 400, q.split("=")[0]) for q in ("number=0", "size=-8", "size=x")),
    *(("enc_keys", {"number": bad}, 400, "number") for bad in (129, 1.5, "1", True, 10**30)),
    *(("enc_keys", bad, 400, "request") for bad in (b"{", b"[]", b"\xff", b"[" * 9000)),
    ("enc_keys", b" " * 70_000, 400, "larger than"),
    ("enc_keys", {"extension_mandatory": [{"x": 1}]}, 400, "not all extension_mandatory"),
    ("enc_keys", {"additional_slave_SAE_IDs": ["carol"]}, 400, "max_SAE_ID_count"),
    ("enc_keys?number=2", {"number": 3}, 400, "differ in number"),
    ("enc_keys?size=x", {}, 400, "size"),
    ("enc_keys?size=64&size=128", None, 400, "twice"),
    ("enc_keys?size=64&key_size=128", None, 400, "twice"),
    ("enc_keys", b'{"size": 512, "size": 256}', 400, "twice"),
    *(
        (f"enc_keys?{query}", body, 400, "is no parameter")
        for query in ("length=512", "bytes=256", "sise=512", "count=256")
        for body in (None, {"number": 1})
    ),
    *(
        ("enc_keys", body, 400, "is no parameter")
        for body in ({"key_length": "512"}, {"request": {"size": 512}}, {"bits": 512.0})
    ),
    (f"dec_keys?key_ID={uuid.UUID(int=1)}", {"key_IDs": [{"key_ID": UNKNOWN}]}, 400, "differ"),
    *(
        (f"/api/v1/keys/{blank}/{route}", None, 400, "SAE ID")
        for blank in ("", "%20", "%20%20", "%09", "%C2%A0", "bob-app%20")
        for route in ("enc_keys", "status")
    ),
    ("enc_keys", {"number": 128, "size": 65536}, 400, "ask for less"),
    ("/api/v1/keys/alice-app/enc_keys", None, 400, "other application"),
    (f"/api/v1/keys/{'x' * 65}/enc_keys", None, 400, "64"),
    ("/api/v1/keys/a%0Ab/enc_keys", None, 400, "printable"),
    ("dec_keys", None, 400, "?key_ID="),
    ("dec_keys?key_IDs=a,b", None, 400, "UUID"),
    ("dec_keys?key_ID=7", None, 400, "UUID"),
    ("dec_keys", {"key_IDs": [{"key_ID": UNKNOWN}] * 129}, 400, "128"),
    ("status", {}, 405, "Not Allowed"),
    ("/nowhere", None, 404, "Not Found"),
    ("enc_keys?" + "x" * 9000, None, 400, "Bad Request"),
]


def test_a_refusal_is_json_that_says_why_and_consumes_nothing(link, alice):
    before = consumed(link)
    for route, body, status, cause in REFUSALS:
        answer = alice.call(route, body)
        assert answer[0] == status and cause in answer[1]["message"], (route[:60], answer)
    assert alice.call("enc_keys", method="HEAD")[0] == 405
    assert alice.call("enc_keys", {}, headers={"Expect": "nothing"})[0] == 417
    assert alice.call("enc_keys", b"{}", headers={"Content-Encoding": "gzip"})[0] == 400
    assert consumed(link) == before


def test_broken_http_gets_json_too(alice):
    with (
        socket.create_connection(alice.address) as plain,
        alice.tls.wrap_socket(plain, server_hostname="localhost") as connection,
    ):
        connection.sendall(b"GET / HTTP/1.1\r\nContent-Length: many\r\n\r\n")
        response = http.client.HTTPResponse(connection)
        response.begin()
        assert (response.status, json.load(response)) == (400, {"message": "Bad Request"})


def test_keys_that_wait_are_limited_and_block_no_other_pair(link, alice, bob):
    waiting = {}

    def fill():
        status, answer = alice.call("enc_keys", {"size": 65536})
        waiting.update(keys_of(status, answer) if status == 200 else {})
        return "uncollected" in answer.get("message", "")

    wait_until(fill)
    assert SMALL["pool_capacity_bits"] - 65536 < consumed(link)[1][1] <= SMALL["pool_capacity_bits"]
    assert run(["cert", "issue", str(link.folder), "erin"]) == 0
    erin = Application(link, "bob", name="erin")
    for_erin = Application(link, "alice", other="erin").take()
    from_erin = Application(link, "alice", name="erin").take()
    assert erin.get(for_erin) == for_erin
    assert Application(link, "bob", other="erin").get(from_erin) == from_erin
    assert bob.get(waiting) == waiting


def test_a_certificate_of_another_role_is_unauthorised(link):
    for name in ("operator", "bob"):
        assert Application(link, "alice", name, folder=name).call("enc_keys")[0] == 401


def test_a_caller_without_this_links_certificate_is_disconnected(link, alice, tmp_path):
    before = consumed(link)
    alice.tls = ssl.create_default_context(cafile=link.folder / "apps" / "ca.crt")
    with pytest.raises((ssl.SSLError, ConnectionError)):
        alice.call("enc_keys")
    alice.tls.load_cert_chain(*credentials(Services(tmp_path), "alice-app")[:2])
    with pytest.raises((ssl.SSLError, ConnectionError)):
        alice.call("enc_keys")
    assert consumed(link) == before


def test_tls_1_2_is_served(alice):
    alice.tls.maximum_version = ssl.TLSVersion.TLSv1_2
    assert alice.call("status")[0] == 200
