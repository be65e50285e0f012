"""Defaults that flags, configs and the Python API share. It imports nothing, so --help is quick."""

AUTO = "auto"
CONDITIONS = {"qber": 0.02, "loss": 0.0, "eve": 0.0}
OPTICS = {"distance": 0.0, "attenuation": 0.2, "efficiency": 0.1, "dark": 6e-7}
# About 2^20, and enough for 128 blocks of the usual codes, which fill the vector lanes.
ROUND_BITS = 1_220_000
FINITE_ROUND_BITS = 10**7
EPSILON = 1e-10
# As a value of `epsilon`: the fixed E1, with no bound.
NO_EPSILON = "none"
# ⌈log2(1/ε)⌉ for the paper's ε = 1e-6: with a dense E1, each check bit halves the misses.
DEFAULT_MU = 20
POOL_CAPACITY_BITS = 1 << 26
PORT_BASE = 7400
NETWORK_FILE = "network.toml"


def flag(key: str) -> str:
    """The flag that overrides a config key."""
    return f"--{key.replace('_', '-')}"
