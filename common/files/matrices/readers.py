"""Users' parity-check matrices. The content of a file decides its format, not its name."""

from contextlib import closing
from pathlib import Path

from scipy.sparse import csr_array

from qke.common.files.matrices.alist import read_alist, write_alist
from qke.common.files.matrices.market import BANNER, read_market
from qke.common.files.matrices.npz import read_npz
from qke.common.files.npy import NPY_MAGIC
from qke.common.files.text import file_error, read_head, stream_text

__all__ = ["read_matrix", "write_alist"]


def read_matrix(path: Path) -> csr_array:
    """Checks × bits, with uint8 ones and sorted indices, from alist, Matrix Market or .npz."""
    head = read_head(path)
    if head.startswith(NPY_MAGIC):
        raise file_error(path, "this is a .npy array; save it with numpy.savez(file, H=H)")
    if head.startswith(b"PK\x03\x04"):
        matrix = read_npz(path)
    else:
        with closing(stream_text(path)) as pieces:
            banner = BANNER.search(next(pieces, ""))
        matrix = read_market(path, banner) if banner else read_alist(path)
    if matrix.nnz == 0:
        raise file_error(path, "the matrix has no ones; check that it is the right file")
    matrix.sort_indices()
    return matrix
