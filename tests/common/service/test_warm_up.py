"""No round waits for the compiler."""

import subprocess
import sys

import pytest

from support.services import PATIENCE

# In a process of its own, where no other test has loaded a kernel.
PROGRAM = """
import gc, sys
import numba, numpy as np, qke
from qke.common.service.warm_up import warm_up

def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)
    return {
        (kernel.__module__, kernel.__name__, signature)
        for kernel in kernels
        for signature in kernel.signatures
        if kernel.__module__.startswith("qke.") and not kernel.__module__.endswith("fingerprints")
    }

protocol = sys.argv[1]
code = qke.load_code("PG1(2,5)") if protocol == "improved" else None
warm_up(protocol, decodes=True, has_recording=True)
before = loaded()
random = np.random.default_rng(0)
bits = random.integers(0, 2, 200_000)
noisy = bits ^ (random.random(len(bits)) < 0.01)
results = (qke.run_protocol(bits, noisy, protocol=protocol, code=code) for _ in range(5))
assert before and any(result.summary["key_bits"] for result in results)
print(*loaded() - before, end="")
"""


@pytest.mark.parametrize("protocol", ["improved", "finite-key"])
def test_a_round_uses_only_kernels_that_the_warm_up_loaded(protocol):
    command = [sys.executable, "-P", "-c", PROGRAM, protocol]
    assert subprocess.check_output(command, text=True, timeout=PATIENCE) == ""
