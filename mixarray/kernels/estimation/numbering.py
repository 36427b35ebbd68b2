"""Numbering the distinct values of a grouping variable."""

import numpy as np

from mixarray.kernels.compile import inline, is_small, kernel, kernel_with_twin
from mixarray.kernels.estimation import exact_twins
from mixarray.kernels.unsafe import prefetch

# Sorting a row takes as long as adding up several values.
_SORTING_COST = 8


@kernel_with_twin(exact_twins.number_from)
def number_from(values: np.ndarray, least: int, codes: np.ndarray, seen: np.ndarray) -> bool:
    """Write each value's distance from `least`, or −1 for NaN, and mark it as seen.

    It gives up, as False, at a value that is not whole or has no place in `seen`.
    """
    for i in range(np.uint64(len(values))):
        value = values[i]
        if value == value:
            code = np.uint64(np.int64(value) - least)
            if code >= np.uint64(len(seen)) or np.int64(value) != value:
                return False
            codes[i] = code
            # Writing only once keeps threads from fighting over the cache line.
            if not seen[code]:
                seen[code] = True
        else:
            codes[i] = -1
    return True


@kernel_with_twin(exact_twins.renumber)
def renumber(codes: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(codes)):
        if codes[i] >= 0:
            codes[i] = table[np.uint32(codes[i])]


@inline
def _slot(words: np.ndarray, row: int, bits: int) -> int:
    mixed = np.uint64(0)
    for j in range(words.shape[1]):
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ np.uint64(words[row, j])) * np.uint64(
            0x9E3779B97F4A7C15
        )
    return np.int64(mixed >> np.uint64(64 - bits))  # type: ignore[return-value]


@kernel
def _number_until_full(
    words: np.ndarray,
    codes: np.ndarray,
    kept: np.ndarray,
    first: np.ndarray,
    bits: int,
    count: int,
    start: int,
) -> tuple[int, int]:
    mask = (1 << bits) - 1
    table = np.full(mask + 1, -1, np.int32)
    for code in range(count):
        slot = _slot(kept, code, bits)
        while table[slot] >= 0:
            slot = (slot + 1) & mask
        table[slot] = code
    for i in range(start, len(words)):
        slot = _slot(words, i, bits)
        while True:
            code = table[slot]
            if code < 0:
                if count == len(first):
                    return count, i
                code, count = count, count + 1
                table[slot], first[code] = code, i
                for j in range(words.shape[1]):
                    kept[code, j] = words[i, j]
                break
            same = True
            for j in range(words.shape[1]):
                same &= kept[code, j] == words[i, j]
            if same:
                break
            slot = (slot + 1) & mask
        codes[i] = code
    return count, len(words)


def number_rows(words: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Number the distinct rows of unsigned integers as they appear; gives each one's first row."""
    if is_small(_SORTING_COST * len(words)):
        return exact_twins.number_rows(words, codes)
    kept, first = np.empty((0, words.shape[1]), words.dtype), np.empty(0, np.int64)
    bits, count, done = 12, 0, 0
    while done < len(words):
        bits += 2
        room = (1 << bits) // 4
        kept, first = np.resize(kept, (room, words.shape[1])), np.resize(first, room)
        count, done = _number_until_full(words, codes, kept, first, bits, count, done)
    return first[:count]


def split_texts(rows: np.ndarray, joined: bytes) -> bool:
    """Put each text between zero bytes into a row of zeros, as words of eight bytes.

    False if a text fills its row, or if there are more texts than rows, as when one has a zero
    byte of its own.
    """
    words = np.ndarray(len(joined) + 1, "<u8", joined + bytes(8), strides=(1,))
    return bool(_fill_rows(rows, words) == len(words))


@kernel
def _fill_rows(rows: np.ndarray, words: np.ndarray) -> int:
    """`words` has the eight bytes that start at each place. Gives how far it came, or else −1."""
    ones, at = np.uint64(0x0101010101010101), np.uint64(0)
    for row in range(len(rows)):
        for place in range(rows.shape[1] + 1):
            if place == rows.shape[1] or at >= len(words):
                return -1
            word = words[at]
            # The lowest bit here marks the first zero byte, and `kept` covers the bytes before it.
            zeros = (word - ones) >> np.uint64(7) & ~word >> np.uint64(7) & ones
            kept = (zeros - np.uint64(1)) & ~zeros
            rows[row, place] = word & kept
            at += (kept & ones) * ones >> np.uint64(56)
            if zeros:
                break
        at += np.uint64(1)
    return np.int64(at)  # type: ignore[return-value]


@kernel
def cross(out: np.ndarray, first: np.ndarray, second: np.ndarray, size: int) -> None:
    """first × size + second, or −1 if either is. `out` may be `first`."""
    for i in range(len(out)):
        out[i] = -1 if (first[i] | second[i]) < 0 else first[i] * size + second[i]


@kernel
def sorted_places(places: np.ndarray, codes: np.ndarray, starts: np.ndarray) -> None:
    """Where a stable sort puts each row. `starts` has each code's first place, and is used up."""
    for i in range(len(codes)):
        code = np.uint32(codes[i])
        places[i] = starts[code]
        starts[code] += 1


@kernel
def scatter(out: np.ndarray, values: np.ndarray, places: np.ndarray) -> None:
    """`out[places] = values`."""
    for i in range(len(places)):
        prefetch(out, np.int64(places[np.uint64(min(i + 32, len(places) - 1))]))
        out[np.uint64(places[i])] = values[i]
