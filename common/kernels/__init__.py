"""How numba compiles and caches kernels, vector lanes, and table look-ups."""
