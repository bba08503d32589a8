"""The hashes behind row keys, samples and every random draw.

Saved forests and model stores depend on these values: changing one changes which rows a model
is known to have trained on.
"""

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place, inlined

U64 = np.uint64
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
GOLDEN = U64(0x9E3779B97F4A7C15)
_FIRST = U64(0xBF58476D1CE4E5B9)
_SECOND = U64(0x94D049BB133111EB)
NULL_HASH = U64(0x7FF8000000000000)
_MINUS, _ZERO, _NINE = b"-09"


@inlined
def mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> U64(30))) * _FIRST
    word = (word ^ (word >> U64(27))) * _SECOND
    return word ^ (word >> U64(31))


@inlined
def chain(state: np.uint64, word: np.uint64) -> np.uint64:
    return mix(state * GOLDEN + word + GOLDEN)


@inlined
def draw(key: np.uint64, seed: np.uint64) -> np.int32:
    """31 uniform bits, by multiply-shift. One product is enough, as both inputs are hashes."""
    return np.int32((key * (seed | U64(1))) >> U64(33))


@in_place
def chain_words(states: Array, words: Array) -> None:
    for i in range(len(states)):
        states[i] = chain(states[i], words[i])


@in_place
def chain_numbers(states: Array, numbers: Array) -> None:
    """Chain by value: float32 equals float64, -0 equals 0, and every NaN is null."""
    for i in range(len(states)):
        number = np.float64(np.float64(numbers[i]) + 0.0)
        states[i] = chain(states[i], number.view(np.uint64) if number == number else NULL_HASH)


def chained(states: Array | int, words: Array | int) -> Array:
    """`chain` for arrays of 64-bit words or whole numbers, broadcast against each other."""
    pair = np.broadcast_arrays(np.atleast_1d(states), np.atleast_1d(words))
    result, words = (array.astype(U64, order="C") for array in pair)
    chain_words(result.reshape(-1), words.reshape(-1))
    return result


def text_words(offsets: Array, data: Array) -> Array:
    """A word per UTF-8 string. A plain whole number is its own word, so that "12" equals 12."""
    _fill_words(offsets, data, words := np.empty(len(offsets) - 1, np.uint64))
    return words


@in_place
def _fill_words(offsets: Array, data: Array, words: Array) -> None:
    for i in range(len(words)):
        start, stop = offsets[i], offsets[i + 1]
        first = start + 1 if stop > start and data[start] == _MINUS else start
        is_whole = 0 < stop - first <= 20 and (data[first] != _ZERO or stop - start == 1)
        whole, word = U64(0), U64(stop - start)
        for position in range(start, stop):
            byte = data[position]
            word = chain(word, U64(byte))
            if position >= first:
                is_whole = is_whole and _ZERO <= byte <= _NINE
                whole = whole * U64(10) + U64(byte) - U64(_ZERO)
        words[i] = (whole if first == start else U64(0) - whole) if is_whole else word
