"""The inner loop of a product with A, on four neighbouring nodes at once.

Numba does not turn four scalar sums into one vector sum, so this loop is spelled out for LLVM,
which picks the machine's own vector instructions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4


@intrinsic
def lane_sums(
    _: Any, scale: Any, left: Any, here: Any, left_steps: Any, right: Any, there: Any, right_steps: Any
) -> Any:
    """For each lane, the sum over terms t of

        scale[t] * left[here + left_steps[t] + lane] * right[there + right_steps[t] + lane].

    All arrays are flat and contiguous, and the indices are int64.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        vector, fast = ir.VectorType(ir.DoubleType(), LANES), ("contract", "reassoc")
        arrays = {i: context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1, 3, 4, 6)}

        def address(array: int, index: Any) -> Any:
            return builder.gep(arrays[array].data, [index])

        def lanes(array: int, term: Any) -> Any:
            start = builder.add(values[array + 1], builder.load(address(array + 2, term)))
            return builder.load(builder.bitcast(address(array, start), vector.as_pointer()), align=8)

        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, arrays[0].nitems) as loop:
            factor, factors = builder.load(address(0, loop.index)), vector(None)
            for lane in range(LANES):
                factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
            term = builder.fmul(
                builder.fmul(factors, lanes(1, loop.index), flags=fast), lanes(4, loop.index), flags=fast
            )
            builder.store(builder.fadd(builder.load(total), term, flags=fast), total)
        sums = [builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, LANES)(scale, left, here, left_steps, right, there, right_steps), generate
