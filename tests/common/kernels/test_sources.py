import importlib
import sys
from pathlib import Path

import grimp

import qke
from qke.common.kernels.sources import source_digest, source_files


def test_a_digest_covers_what_an_import_graph_finds():
    graph = grimp.build_graph("qke", cache_dir=None)
    users = graph.find_modules_that_directly_import("qke.common.kernels.jit")
    users |= graph.find_modules_that_directly_import("qke.common.codes.cache")
    assert len(users) > 5
    root = Path(qke.__file__).parent
    for module in users:
        importlib.import_module(module)
        names = {module, *graph.find_upstream_modules(module)}
        expected = {root.joinpath(*name.split(".")[1:]).with_suffix(".py") for name in names}
        assert source_files(module) == expected, module


def test_a_module_without_a_file_has_no_digest():
    assert source_digest(sys.__name__) is None
