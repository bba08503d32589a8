"""What numba's vectoriser cannot find, as portable LLVM vector code."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rattus_dist.kernels.compiled import Array, allocating, inlined

_BYTE, _SHORT, _INT, _WORD = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_DOUBLE, _LOOKUPS = ir.DoubleType(), 4
MOST_ROUNDED = 2.0**50
"""What `rounded_to_integer` can take."""
_SHIFT = 1.5 * 2.0**52
_SHIFT_BITS = np.float64(_SHIFT).view(np.int64)
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
# Flat (256, 8): for each byte, the positions of its set bits come first.
_SET_BITS = np.argsort(1 - _BITS, axis=1, kind="stable").astype(np.uint16).ravel()


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Gives a function for the address of an element of an array argument, as a type's pointer."""

    def address(argument: int, index: Any, kind: Any) -> Any:
        array = context.make_array(signature.args[argument])(context, builder, arguments[argument])
        return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

    return address


@intrinsic
def add_term(_: Any, cells: Any, places: Any, terms: Any, row: Any, lanes: Any) -> Any:
    """cells[place] += terms[row] for each of the tuple `places`, as one vector addition each.

    Both arrays are flat int64, with as many lanes per entry as the tuple `lanes` is long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _addresses(context, builder, signature, arguments)
        vector, width = ir.VectorType(_WORD, len(lanes)), _WORD(len(lanes))
        source = address(2, builder.mul(arguments[3], width), vector)
        term = builder.load(source, align=8)
        for number in range(len(places)):
            place = builder.extract_value(arguments[1], number)
            cell = address(0, builder.mul(place, width), vector)
            builder.store(builder.add(builder.load(cell, align=8), term), cell, align=8)

    return types.void(cells, places, terms, types.int64, lanes), generate


@intrinsic
def _append_nonzero(_: Any, flags: Any, first: Any, set_bits: Any, out: Any, n_found: Any) -> Any:
    """Append to `out` the nonzero among 8 bytes from `first`, and give its new length.

    It always writes 8 entries.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _addresses(context, builder, signature, arguments)
        bytes_, shorts = ir.VectorType(_BYTE, 8), ir.VectorType(_SHORT, 8)
        eight = builder.load(address(0, arguments[1], bytes_), align=1)
        is_set = builder.icmp_unsigned("!=", eight, bytes_(None))
        mask = builder.zext(builder.bitcast(is_set, _BYTE), _WORD)
        offsets = builder.load(address(2, builder.mul(mask, _WORD(8)), shorts), align=2)
        start = builder.insert_element(shorts(None), builder.trunc(arguments[1], _SHORT), _WORD(0))
        starts = builder.shuffle_vector(start, start, ir.VectorType(_INT, 8)(None))
        builder.store(builder.add(starts, offsets), address(3, arguments[4], shorts), align=2)
        return builder.add(arguments[4], builder.ctpop(mask))

    return types.int64(flags, types.int64, set_bits, out, types.int64), generate


@allocating
def nonzero(flags: Array, positions: Array) -> Array:
    """Where the nonzero bytes are, written to the start of `positions`, uint16 and as long."""
    n_found, n_whole = 0, len(flags) - len(flags) % 8
    for first in range(0, n_whole, 8):
        n_found = _append_nonzero(flags, first, _SET_BITS, positions, n_found)
    for i in range(n_whole, len(flags)):
        positions[n_found] = i
        n_found += flags[i] != 0
    return positions[:n_found]


@inlined
def rounded_to_integer(value: float) -> np.int64:
    """Unlike a cast, this vectorises on every processor."""
    return np.float64(value + _SHIFT).view(np.int64) - _SHIFT_BITS


@intrinsic
def _sum_in_vectors(_: Any, weights: Any, table: Any, codes: Any, begin: Any, end: Any) -> Any:
    """`sum_of_lookups` for a multiple of `_LOOKUPS` rows, with `_SHIFT_BITS` left in each."""
    if weights.layout != "C" or table.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _addresses(context, builder, signature, arguments)
        doubles, words = ir.VectorType(_DOUBLE, _LOOKUPS), ir.VectorType(_WORD, _LOOKUPS)
        code_array = context.make_array(codes)(context, builder, arguments[2])
        totals = cgutils.alloca_once_value(builder, words(None))
        with cgutils.for_range_slice(builder, *arguments[3:], _WORD(_LOOKUPS)) as (first, _):
            values = doubles(None)
            for lane in map(_WORD, range(_LOOKUPS)):
                row = [builder.add(first, lane)]
                place = cgutils.get_item_pointer(context, builder, codes, code_array, row)
                value = builder.load(address(1, builder.zext(builder.load(place), _WORD), _DOUBLE))
                values = builder.insert_element(values, value, lane)
            values = builder.fmul(builder.load(address(0, first, doubles), align=8), values)
            shifted = builder.bitcast(builder.fadd(values, doubles([_SHIFT] * _LOOKUPS)), words)
            builder.store(builder.add(builder.load(totals), shifted), totals)
        lanes = [builder.extract_element(builder.load(totals), _WORD(k)) for k in range(_LOOKUPS)]
        return reduce(builder.add, lanes)

    return types.int64(weights, table, codes, types.int64, types.int64), generate


@inlined
def sum_of_lookups(weights: Array, table: Array, codes: Array, begin: int, end: int) -> np.int64:
    """The sum of weights[i] * table[codes[i]], each rounded. The two of floats are contiguous.

    The vectoriser would use gather instructions, which are four times slower on Ice Lake Xeons.
    """
    whole = end - (end - begin) % _LOOKUPS
    total = _sum_in_vectors(weights, table, codes, begin, whole) - (whole - begin) * _SHIFT_BITS
    for i in range(whole, end):
        total += rounded_to_integer(weights[i] * table[codes[i]])
    return total


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _addresses(context, builder, signature, arguments)(0, arguments[1], _BYTE)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        name = "llvm.prefetch.p0" + ("i8" if str(place.type) == "i8*" else "")
        prefetch = cgutils.get_or_insert_function(builder.module, kind, name)
        for_reading, second_level, data = _INT(0), _INT(2), _INT(1)
        builder.call(prefetch, [place, for_reading, second_level, data])

    return types.void(array, types.int64), generate


@inlined
def prefetch(words: Array) -> None:
    """Ask for flat int64 in the cache. In order they stream in; at random each line is a wait."""
    for at in range(0, len(words), 8):
        _prefetch(words, at)
