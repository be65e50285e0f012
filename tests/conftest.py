import os
from pathlib import Path

# Built codes are shared by all tests and their processes, and stay out of the user's cache.
os.environ["QKE_CACHE_DIR"] = str(Path(__file__).parents[1] / "build" / "cache")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
