"""What a unit's synthetic values say about its true one (Kinney 2007, 3.4)."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from mixarray.evaluation.key_matching import KeyedRecords, joined, lookup, share, table, winners

TRUE, SYNTHETIC, AGREEING = "true_value", "synthetic_value", "agreeing"


def _votes(original: KeyedRecords, files: Sequence[KeyedRecords], field: str) -> sparse.csr_array:
    """Over (original record, value): the number of implicates that give it that value."""
    identity, values = joined(files, "identity"), joined(files, field)
    shape = (len(original.keys), max(values.max(), getattr(original, field).max()) + 1)
    return table(np.where(identity < shape[0], identity, -1), values, shape)


def _mode_guesses(
    original: KeyedRecords, files: Sequence[KeyedRecords]
) -> tuple[np.ndarray, np.ndarray]:
    """For each record with a target: how often its mode occurs, and the chance that it is right."""
    votes, known = _votes(original, files, "target"), np.flatnonzero(original.target >= 0)
    bound, ties = (each[known] for each in winners(votes))
    right = lookup(votes, known, original.target[known]) > bound
    return np.rint(bound).astype(int), right / np.maximum(ties, 1)


def mode_success(original: KeyedRecords, files: Sequence[KeyedRecords]) -> dict[str, float]:
    right = _mode_guesses(original, files)[1]
    return {"mode_success_rate": share(right.sum(), len(right))}


def _shares(counts: np.ndarray, axis: int) -> np.ndarray:
    totals = counts.sum(axis, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def value_tables(
    original: KeyedRecords, files: Sequence[KeyedRecords], levels: int, linked: bool
) -> xr.Dataset:
    """True against synthetic values. Without ids, records are paired by their keys."""
    if linked:
        votes = _votes(original, files, "level").tocoo()
        pairs = table(original.level[votes.row], votes.col, (levels, levels), votes.data)
    else:
        shape = (original.keys.max() + 1, levels)
        found = table(joined(files, "keys"), joined(files, "level"), shape)
        found = sparse.diags_array(1 / np.maximum(found.sum(axis=1), 1)) @ found
        pairs = table(original.keys, original.level, shape).T @ found
    counts, dims = pairs.toarray(), (TRUE, SYNTHETIC)
    forward = {"long_name": "distribution of the synthetic value given the true one"}
    backward = {"long_name": "distribution of the true value given the synthetic one"}
    return xr.Dataset(
        {
            "synthetic_given_true": (dims, _shares(counts, 1), forward),
            "true_given_synthetic": (dims, _shares(counts, 0), backward),
        }
    )


def agreement_tables(
    original: KeyedRecords, files: Sequence[KeyedRecords], levels: int
) -> xr.Dataset:
    """What it tells an intruder that several implicates agree on a unit's value."""
    most = len(files)
    votes = _votes(original, files, "level").tocoo()
    times = np.minimum(votes.data.astype(int), most) - 1
    counts = table(original.level[votes.row], votes.col * most + times, (levels, levels * most))
    at_least = counts.toarray().reshape(levels, levels, most)[..., ::-1].cumsum(-1)[..., ::-1]
    agreeing, right = _mode_guesses(original, files)
    agreeing = np.minimum(agreeing, most)
    records = np.bincount(agreeing, minlength=most + 1)[1:]
    success = np.bincount(agreeing, right, most + 1)[1:] / np.where(records, records, np.nan)
    return xr.Dataset(
        {
            "records": (AGREEING, records, {"long_name": "records whose mode occurs this often"}),
            "mode_success_rate": (
                AGREEING,
                success,
                {"long_name": "share of those modes that are true"},
            ),
            "true_given_synthetic": (
                (AGREEING, TRUE, SYNTHETIC),
                np.moveaxis(_shares(at_least, 0), -1, 0),
                {"long_name": "distribution of the true value, if at least this many agree"},
            ),
        },
        {AGREEING: np.arange(1, most + 1)},
    )
