import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from llvmlite import ir

from qke.common.kernels import lookup
from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import load, store
from qke.common.kernels.lookup import look_up


@pytest.mark.parametrize("hidden", range(4))
def test_every_byte_on_each_path_that_this_cpu_can_run(hidden, monkeypatch):
    hidden = ("avx512bw", "avx2", "ssse3")[:hidden]
    monkeypatch.setattr(lookup, "cpu_has", lambda name: name not in hidden and cpu_has(name))

    @numba.njit
    def look_up_all(entries, values, found):
        for at in range(0, 256, 64):
            table, vector = load(entries, 0, 16), load(values, at, 64)
            store(found, at, look_up(table, vector, 0))
            store(found, at + 256, look_up(table, vector, 1))
            store(found, at + 512, look_up(table, vector, 2))
            store(found, at + 768, look_up(table, vector, 4))

    table, values = np.arange(255, 15, -15, dtype=np.uint8), np.arange(256, dtype=np.uint8)
    found = np.empty((4, 256), np.uint8)
    look_up_all(table.view(np.int8), values.view(np.int8), found.view(np.int8))
    padded = np.pad(table, (0, 240))
    assert np.array_equal(found, [padded[values >> shift] for shift in (0, 1, 2, 4)])


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_arm_gets_two_table_instructions(triple):
    module = ir.Module()
    module.triple = triple
    table, vector = (ir.VectorType(ir.IntType(8), count) for count in (16, 32))
    function = ir.Function(module, ir.FunctionType(vector, [table, vector]), "look_up")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(lookup.emit_look_up(builder, *function.args, shift=1))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine()
    except RuntimeError:
        pytest.skip("this llvmlite has no ARM back end")
    assert machine.emit_assembly(llvm.parse_assembly(str(module))).count("tbl") == 2
