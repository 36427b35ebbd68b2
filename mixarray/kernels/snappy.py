"""Comparing bytes that Snappy has compressed with plain ones, without unpacking them."""

import numpy as np

from mixarray.kernels.compile import kernel, read_only

# Sorted 64-bit numbers mostly pack into one literal byte and a repeat of 7 bytes from 8 back.
_ONE_LITERAL, _REPEAT_OF_7, _BACK_8 = 0, 13, 8


def unpacks_to(packed: np.ndarray, plain: np.ndarray) -> bool:
    """Whether the bytes `packed`, in Snappy's raw format, stand for exactly the bytes `plain`.

    The format is a length and then pieces. Each is either literal bytes or a repeat of bytes that
    lie some way back, and both kinds can be checked against `plain` alone.
    """
    plain = read_only(plain)
    words = np.ndarray(max(len(plain) - 7, 0), "<u8", plain, strides=(1,))
    return bool(_pieces_agree(read_only(packed), plain, words))


@kernel
def _pieces_agree(packed: np.ndarray, plain: np.ndarray, words: np.ndarray) -> bool:
    """`words` has the 8 bytes of `plain` that start at each place."""
    # An unsigned index spares the test for a negative one.
    index = np.uint64
    at, done = np.int64(0), np.int64(0)
    while at < len(packed) and packed[at] >= 128:
        at += 1
    at += 1
    while at + 1 < len(packed):
        if (
            at + 4 <= len(packed)
            and 8 <= done < len(words)
            and packed[index(at)] == _ONE_LITERAL
            and packed[index(at + 2)] == _REPEAT_OF_7
            and packed[index(at + 3)] == _BACK_8
        ):
            earlier = words[index(done - 8)] >> index(8) << index(8)
            if words[index(done)] != earlier | index(packed[index(at + 1)]):
                return False
            at, done = at + 4, done + 8
            continue
        tag = np.int64(packed[index(at)])
        kind, length, back = tag & 3, (tag >> 2) + 1, np.int64(0)
        at += 1
        if kind == 1:
            length, back = (tag >> 2 & 7) + 4, tag >> 5 << 8 | np.int64(packed[index(at)])
            at += 1
        elif kind or length > 60:
            # The length of a long literal, or the distance of a far repeat, has bytes of its own.
            size = length - 60 if kind == 0 else 2 if kind == 2 else 4
            if at + size > len(packed):
                return False
            for k in range(size):
                back |= np.int64(packed[index(at + k)]) << 8 * k
            length = length if kind else back + 1
            at += size
        if done + length > len(plain):
            return False
        end = done + length
        if kind == 0:
            if at + length > len(packed):
                return False
            while done < end and plain[index(done)] == packed[index(at)]:
                done, at = done + 1, at + 1
        elif 0 < back <= done:
            while done < end and plain[index(done)] == plain[index(done - back)]:
                done += 1
        if done < end:
            return False
    return at == len(packed) and done == len(plain)
