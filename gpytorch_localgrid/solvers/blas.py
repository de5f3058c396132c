"""SciPy's BLAS and LAPACK, for compiled loops. Fortran takes every argument by address."""

import llvmlite.binding
import numba
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> numba.types.ExternalFunction:
    """Bound by name, not by address, so that the loops which call it can be cached between runs."""
    llvmlite.binding.add_symbol(f"localgrid_{name}", get_cython_function_address(f"scipy.linalg.{library}", name))
    return numba.types.ExternalFunction(f"localgrid_{name}", numba.types.void(*[numba.types.uintp] * arguments))


dpotrf = _routine("cython_lapack", "dpotrf", 5)
dpotri = _routine("cython_lapack", "dpotri", 5)
dgemm = _routine("cython_blas", "dgemm", 13)
dsymm = _routine("cython_blas", "dsymm", 12)
dsyrk = _routine("cython_blas", "dsyrk", 10)
dtrsm = _routine("cython_blas", "dtrsm", 11)
