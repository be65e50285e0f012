"""A server's handshake against `openssl verify -crl_check_all`, on generated chains and lists."""

import random
import shutil
from collections import Counter

from cryptography import x509

from qke.common.service.setup import Blueprint, Ports, create_link
from qke.common.settings import Credentials
from qke.common.transport import tls
from support.openssl import openssl
from support.pki import Member, pem, point, scope, shake

CASES = 200
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), b"\5\0")


def lists_of(authority, child, choose):
    """One of the ways in which an authority may speak of the certificate below it."""
    bystander, crl = Member("bystander", authority), authority.crl
    has_deltas = [x509.FreshestCRL([point("delta")])]

    def word():
        return choose.choice([{}, {}, {bystander: "revoked"}, {child: "revoked"}, {child: "held"}])

    def base_and_delta(before, change):
        delta = crl(change, (-1, 5), 6, [x509.DeltaCRLIndicator(5)])
        return [crl(before, (-9, 30), 5, more=has_deltas), delta]

    kinds = [
        lambda: [],
        lambda: [crl()],
        lambda: [crl({bystander: "revoked"}, more=[UNKNOWN])],
        lambda: [crl(word())],
        lambda: [crl({child: "lifted"})],
        lambda: [crl(word(), choose.choice([(-400, -365), (-9, -0.01), (3, 30)]))],
        lambda: [crl(word(), (-40, choose.choice([-10, 10]))), crl(word(), number=2)],
        lambda: base_and_delta({child: "held"}, choose.choice([{}, {child: "lifted"}])),
        lambda: base_and_delta({}, word()),
        lambda: [
            crl((), choose.choice([(-9, -1), (-1, 9)]), critical=[scope(**{kind: True})])
            for kind in ("users", "authorities")
        ],
        lambda: [
            crl((), choose.choice([(-9, -1), (-1, 9)]), critical=[scope(name)])
            for name in ("ours", "theirs")
        ],
    ]
    return choose.choices(kinds, [3, 3, 2, 3, 1, 1, 2, 1, 1, 1, 1])[0]()


def generate(choose):
    """A path from its root down, how many of it the site's file holds, and their lists."""
    depth, path = choose.randint(1, 4), []
    for level in range(depth + 1):
        path.append(
            Member(
                f"Level {level}",
                path[-1] if path else None,
                ca=level < depth,
                days=choose.choices([(-50, 90), (-50, -1), (1, 90)], [40, 1, 1])[0],
                spell=choose.choice([str, str, str.upper]) if path else str,
                more=[x509.CRLDistributionPoints([point("ours")])],
            )
        )
    trusted = choose.randint(1, depth)
    return path, trusted, [lists_of(*path[level : level + 2], choose) for level in range(trusted)]


def test_verdicts_equal_openssls(tmp_path):
    create_link(tmp_path / "link", Blueprint(Ports.starting_at(7400), seed_bits=64))
    home, folder = tmp_path / "link/bob", tmp_path / "case"
    bob = Credentials(
        ca=home / "ca.crt", certificate=home / "bob.crt", private_key=home / "bob.key"
    )
    verdicts = Counter()
    for seed in range(CASES):
        choose = random.Random(seed)
        path, trusted, lists = generate(choose)
        ours = [crl for each in lists for crl in each]
        choose.shuffle(ours)
        # qke takes an authority without a list to have revoked nothing. OpenSSL must be told so.
        silent = [each for level, each in enumerate(path[:-1]) if not any(lists[level : level + 1])]
        sent = path[choose.randint(0, trusted) : -1]
        folder.mkdir()
        for name, content in {
            "site.crt": choose.sample(path[:trusted], trusted),
            "site.crl": ours,
            "all.crl": [*ours, *(each.crl() for each in silent)],
            "sent.crt": [path[0], *sent],
            "device.crt": path[-1:],
        }.items():
            if content:
                (folder / name).write_bytes(pem(*content))
        # Without -extended_crl, some releases of OpenSSL take a delta list for a full one.
        theirs = openssl(
            *("verify", "-crl_check_all", "-use_deltas", "-extended_crl", "-purpose", "sslclient"),
            *("-CAfile", "site.crt", "-CRLfile", "all.crl", "-untrusted", "sent.crt", "device.crt"),
            cwd=folder,
            check=False,
        )
        server = tls.context(bob, server=True, site_ca=folder / "site.crt")
        is_admitted = bool(shake(server, path[-1].tls(folder, *reversed(sent))))
        assert is_admitted == (theirs.returncode == 0), (seed, theirs.stderr)
        verdicts[theirs.stderr.partition("lookup: ")[2].partition("\n")[0]] += 1
        shutil.rmtree(folder)
    assert verdicts[""] > CASES // 3 and verdicts["certificate revoked"] > CASES // 10
    assert {"CRL has expired", "CRL is not yet valid", "certificate has expired"} < set(verdicts)
