"""What numba's vectoriser cannot find: adding a few lanes at a scattered place."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

import rattus_dist.compiled  # noqa: F401  Puts this file into the digest of the kernels' cache.


@intrinsic
def add_term(_: Any, cells: Any, places: Any, terms: Any, row: Any, lanes: Any) -> Any:
    """cells[place] += terms[row] for each of the tuple `places`, as one vector addition each.

    Both arrays are flat int64, with as many lanes per entry as the tuple `lanes` is long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(64)
        vector = ir.VectorType(word, len(lanes))

        def address(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(
                context, builder, arguments[argument]
            )
            start = builder.gep(array.data, [builder.mul(index, word(len(lanes)))])
            return builder.bitcast(start, vector.as_pointer())

        term = builder.load(address(2, arguments[3]), align=8, typ=vector)
        for number in range(len(places)):
            cell = address(0, builder.extract_value(arguments[1], number))
            builder.store(builder.add(builder.load(cell, align=8, typ=vector), term), cell, align=8)

    return types.void(cells, places, terms, types.int64, lanes), generate
