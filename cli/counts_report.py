"""`qke rate --counts`."""

import json
from argparse import Namespace
from dataclasses import asdict

from qke.cli.choices import chosen_rules, given
from qke.common.defaults import OPTICS, flag
from qke.common.errors import InputError
from qke.common.files.count_table import read_counts
from qke.common.files.text import file_error
from qke.common.security.published_counts import key_from_counts


def run_counts(arguments: Namespace) -> int:
    for name in given(arguments, ("qber", "round_bits", "z_basis", "plot", "clock", *OPTICS)):
        raise InputError(f"--counts takes all that from its table; leave {flag(name)} out")
    rules = chosen_rules(arguments)
    counts = read_counts(arguments.counts, rules.intensities, rules.intensity_shares)
    if arguments.source and (arguments.source == "decoy") != bool(counts.decoys):
        has = "has" if counts.decoys else "has no"
        raise file_error(arguments.counts, f"it {has} intensities; leave --source out")
    key = key_from_counts(counts, rules.round_epsilon, arguments.leak_factor)
    if arguments.json:
        source = "decoy" if counts.decoys else "qubit"
        setting = {"protocol": rules.protocol, "source": source, "epsilon": rules.round_epsilon}
        print(json.dumps(setting | asdict(key)))
        return 0
    signals = f"{len(counts.decoys.shares)} intensities" if counts.decoys else "single qubits"
    print(f"{rules.protocol}, {signals}, ε = {rules.round_epsilon:g}\n")
    sample = f", after a sample of {key.test_rate:.1%}" * bool(key.test_rate)
    rows = [
        (f"Bits in {key.key_basis}", key.sifted_bits, f"error rate {key.qber:.2%}{sample}"),
        ("  from one photon", key.single_photon_bits, f"phase errors {key.phase_error_rate:.2%}"),
        ("  from no photon", key.vacuum_bits, ""),
        ("Unknown to Eve", key.entropy_bits, ""),
        ("Leak", key.leak_bits, ""),
        ("Key bits", key.key_bits, "" if key.key_bits else "no key"),
    ]
    for name, bits, remark in rows:
        print(f"  {name:<18} {int(bits):>18,}   {remark}".rstrip())
    return 0
