"""Integer codes for the values of an array in memory, by a table, a sort or a hash."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from mixarray.core.categories import is_text
from mixarray.core.codes import cross_codes
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import numbering as kernels
from mixarray.kernels.unsafe import object_addresses

_SPAN = 2**19
_SAMPLE = 4096
# So few integers are sorted sooner than a table of them is set up.
_FEW = 1000
_TEXTS_AT_ONCE, _MOST_WORDS = 2**14, 8
_LEAST_CROSSED = 2**16


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """int32 codes, −1 where a value is missing, and the sorted distinct values."""
    flat = read_only(values).reshape(-1)
    if flat.size <= _FEW and flat.dtype.kind in "iu" and flat.dtype.isnative:
        distinct = np.unique(flat)
        return distinct.searchsorted(flat).astype(np.int32).reshape(np.shape(values)), distinct
    codes = np.empty(flat.shape, np.int32)
    levels = _number_whole_values(flat, codes) if flat.size else flat
    if levels is None:
        levels = _number_by_hash(flat, codes)
    return codes.reshape(np.shape(values)), levels


def number_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`factorize` for integer keys, among which −1 is missing."""
    codes, found = factorize(keys)
    if found.size and found[0] < 0:
        codes -= 1
        found = found[1:]
    return codes, found.astype(np.int64)


def crossed(codes: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """`cross_codes`, in one pass for each variable where the arrays are large."""
    if len(codes) == 1:
        return codes[0]
    shape = np.broadcast_shapes(*map(np.shape, codes))
    if math.prod(shape) < _LEAST_CROSSED or math.prod(sizes) >= 2**31:
        return cross_codes(codes, sizes)
    keys, arrays = np.empty(shape, np.int32), [np.broadcast_to(each, shape) for each in codes]
    # Versions are crossed one by one, so that the codes which they share are not copied.
    rank = next(
        (k for k in range(len(shape)) if math.prod(shape[k + 1 :]) < _LEAST_CROSSED // 8), 0
    )

    def cross(index: tuple[int | slice, ...]) -> None:
        out, before = keys[index].reshape(-1), read_only(arrays[0][index], np.int32).reshape(-1)
        for array, size in zip(arrays[1:], sizes[1:], strict=True):
            kernels.cross(out, before, read_only(array[index], np.int32).reshape(-1), size)
            before = read_only(out)

    cuts = spans(shape[rank], _SPAN // 2 // math.prod(shape[rank + 1 :]))
    thread_map(cross, [(*lead, cut) for lead in np.ndindex(shape[:rank]) for cut in cuts])
    return keys


def _number_whole_values(flat: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """Whole numbers in a modest range index a table, which beats hashing."""
    if flat.dtype.kind not in "biuf" or flat.dtype == np.float16 or not flat.dtype.isnative:
        return None
    numbers = flat.view(np.uint8) if flat.dtype == bool else flat
    parts, sample = spans(len(flat), _SPAN), numbers[:: len(flat) // _SAMPLE + 1]
    least, greatest = _range(sample)
    # A sample is likely to have the least of a few levels, which spares a pass over all values.
    seen = None
    if greatest - least < _SAMPLE // 2:
        seen = _mark_whole(numbers, codes, least, greatest + _SAMPLE // 2)
    if seen is None:
        ranges = thread_map(lambda at: _range(numbers[at]), parts)
        least, greatest = _range(np.array(ranges, numbers.dtype).ravel())
        if greatest - least < min(4 * len(flat) + 256, 2**28):
            seen = _mark_whole(numbers, codes, least, greatest)
        elif flat.dtype.kind == "i":
            return _number_by_sort(flat, codes, int(least), int(greatest))
    if seen is None:
        return None
    found = np.flatnonzero(seen)
    if len(found) <= found[-1]:
        table = np.empty(len(seen), np.int32)
        table[found] = np.arange(len(found), dtype=np.int32)
        thread_map(lambda at: kernels.renumber(codes[at], table), parts)
    return (found + int(least)).astype(flat.dtype)


def _range(numbers: np.ndarray) -> tuple[float, float]:
    """The least and the greatest, NaN aside, as Python's numbers, which cannot overflow."""
    if numbers.dtype.kind == "f":
        return np.fmin.reduce(numbers).item(), np.fmax.reduce(numbers).item()
    return numbers.min().item(), numbers.max().item()


def _mark_whole(
    numbers: np.ndarray, codes: np.ndarray, least: float, greatest: float
) -> np.ndarray | None:
    """Which whole numbers from `least` on occur, unless some value is not among them."""
    if not -(2**53) < least <= greatest < 2**53:
        return None
    seen, first = np.zeros(int(greatest - least) + 1, bool), int(least)
    parts = spans(len(numbers), _SPAN)
    done = thread_map(lambda at: kernels.number_from(numbers[at], first, codes[at], seen), parts)
    return seen if all(done) else None


def _number_by_sort(
    flat: np.ndarray, codes: np.ndarray, least: int, most: int
) -> np.ndarray | None:
    """Where few integers repeat, one sort of each with its position beats hashing."""
    bits, sample = len(flat).bit_length(), np.sort(flat[:: len(flat) // _SAMPLE + 1])
    if (most - least) << bits >= 2**63 or np.count_nonzero(np.diff(sample) == 0) > len(
        sample
    ) // 16:
        return None
    packed = (flat.astype(np.int64) - least) << bits
    packed |= np.arange(len(flat))
    packed.sort()
    values, is_new = packed >> bits, np.ones(len(flat), bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    codes[packed & ((1 << bits) - 1)] = np.cumsum(is_new, dtype=np.int32) - 1
    return (values[is_new] + least).astype(flat.dtype)


def _number_by_hash(flat: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each thread numbers a part as it comes. pandas then sorts only the few distinct values."""
    words = _as_words(flat)

    def number(at: slice) -> np.ndarray:
        if words is None:
            return _number_objects(flat[at], codes[at])
        return flat[at][kernels.number_rows(words[at], codes[at])]

    parts = spans(len(flat), max(_SPAN // 2, len(flat) // 8 + 1))
    found = thread_map(number, parts)
    table, levels = _sorted_codes(np.concatenate(found))
    tables = np.split(table, np.cumsum([len(each) for each in found[:-1]], dtype=int))
    thread_map(lambda k: kernels.renumber(codes[parts[k]], tables[k]), range(len(parts)))
    return levels


def _as_words(flat: np.ndarray) -> np.ndarray | None:
    """The bits of each value as a row, where hashing them pays. An object's are its address."""
    if flat.dtype.kind == "O":
        addresses = object_addresses(flat)
        sample = addresses[:: len(flat) // _SAMPLE + 1]
        repeats = len(sample) - len(np.unique(sample))
        return addresses[:, None] if repeats > len(sample) // 256 else None
    if flat.dtype.kind == "T" or flat.itemsize % 4 or not flat.itemsize:
        return None
    return flat.view(np.uint32 if flat.itemsize % 8 else np.uint64).reshape(len(flat), -1)


def _number_objects(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """pandas would hold the GIL while it hashes text, so a kernel or Arrow does that."""
    if values.dtype.kind == "O" and len(values) > _TEXTS_AT_ONCE and isinstance(values[0], str):
        if (words := _text_as_words(values)) is not None:
            return values[kernels.number_rows(words, codes)]
        with suppress(pa.ArrowException, UnicodeError):
            encoded = pa.array(values, pa.large_string(), from_pandas=True).dictionary_encode()
            codes[:] = encoded.indices.fill_null(-1).to_numpy()
            return np.array(encoded.dictionary.to_pylist(), object)
    codes[:], levels = _sorted_codes(values)
    return levels


def _text_as_words(texts: np.ndarray) -> np.ndarray | None:
    """The bytes of short texts as rows. Joining is the quickest way to get at them."""
    with suppress(TypeError, UnicodeError):
        longest = max(len(str.encode(text)) for text in texts[:: len(texts) // 256 + 1])
        for width in (longest // 8 + 1, _MOST_WORDS) if longest < 8 * _MOST_WORDS else ():
            words = np.zeros((len(texts), width), np.uint64)
            if all(
                kernels.split_texts(words[at], "\0".join(texts[at].tolist()).encode())
                for at in spans(len(texts), _TEXTS_AT_ONCE)
            ):
                return words
    return None


def _sorted_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if values.dtype.kind == "S":
        values = np.char.decode(values)
    size = len(values)
    if is_text(values.dtype):
        # Given nothing but text, pandas 2 compares it only up to a NUL character.
        values = np.append(values.astype(object, copy=False), [None])
    codes, levels = pd.factorize(values.astype(values.dtype.newbyteorder("="), copy=False))
    try:
        order = np.argsort(levels)
    except TypeError:
        order = np.argsort([str(level) for level in levels])
    ranks = np.append(np.argsort(order), -1).astype(np.int32)
    return ranks[codes[:size]], levels[order]
