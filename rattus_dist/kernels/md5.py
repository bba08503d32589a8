"""MD5 of each text in a column (RFC 1321). It is the one hash that every SQL dialect has.

hashlib would hold the interpreter's lock for a microsecond a row.
"""

import numpy as np
import pyarrow as pa

from rattus_dist.kernels.compiled import Array, kernel, read_only

_SINES = (np.abs(np.sin(np.arange(1.0, 65))) * 2**32).astype(np.int64)
_ROTATIONS = np.array([[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]])
_START = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476)
_WORD = 2**32 - 1


@kernel
def _digest(offsets: Array, text: Array, digests: Array) -> None:
    words = np.zeros(16, np.int64)
    for row in range(len(digests)):
        start, length = offsets[row], offsets[row + 1] - offsets[row]
        state, n_chunks = _START, (length + 8) // 64 + 1
        for chunk in range(n_chunks):
            words[:] = 0
            for at in range(64 * chunk, min(64 * chunk + 64, length + 1)):
                byte = np.int64(text[start + at]) if at < length else 0x80
                words[at // 4 % 16] |= byte << 8 * (at % 4)
            if chunk == n_chunks - 1:
                words[14], words[15] = 8 * length & _WORD, length >> 29
            a, b, c, d = state
            for step in range(64):
                if step < 16:
                    mixed, word = d ^ b & (c ^ d), step
                elif step < 32:
                    mixed, word = c ^ d & (b ^ c), 5 * step + 1
                elif step < 48:
                    mixed, word = b ^ c ^ d, 3 * step + 5
                else:
                    mixed, word = c ^ (b | d ^ _WORD), 7 * step
                mixed = a + mixed + _SINES[step] + words[word & 15] & _WORD
                bits = _ROTATIONS[step >> 4, step & 3]
                a, b, c, d = d, b + (mixed << bits | mixed >> 32 - bits) & _WORD, b, c
            a, b, c, d = state[0] + a, state[1] + b, state[2] + c, state[3] + d
            state = (a & _WORD, b & _WORD, c & _WORD, d & _WORD)
        for k in range(4):
            digests[row, k] = state[k]


def md5_words(texts: pa.Array) -> Array:
    """(4, rows): the numbers that each eight of the hexadecimal digits spell."""
    _, offsets, text = (texts := texts.cast(pa.large_string())).buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    digests = np.empty((len(texts), 4), "<u4")
    _digest(read_only(ends), read_only(np.frombuffer(text or b"", np.uint8)), digests)
    return digests.view(">u4").T.astype(np.int64)
