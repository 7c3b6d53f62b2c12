"""A short text that tells whether two fits are of the same data.

It is a sum over rows, so the order of rows and subjects does not matter. Covariates are left out,
since two models may use different ones.
"""

import hashlib
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, UInt8, UInt64

from .labels import as_number, folded
from .table import Data

_PART = 16


def digest_bytes(
    data: Data,
    values: Float[np.ndarray, "row ..."],
    levels: Sequence[Hashable] | None,
    states: Sequence[Hashable],
) -> UInt8[np.ndarray, " byte"]:
    """Three parts: of the gaps and weights, of the rows by label, and of the rows by position.

    Args:
        values: The readings, as the places of their `levels` if the emission has any.
    """
    weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
    visits, filled = data.visits, np.unique(data.visit_index)
    apart = np.asarray(visits.first | (visits.gap > 0))
    numbers = np.concatenate([np.sort(visits.gap[apart]), np.sort(weights)]).astype("<f4")
    parts = [hashlib.sha256(numbers.tobytes()).digest()[:8]]
    since = (visits.time - visits.time[visits.first][visits.subject])[filled]
    row = _bits(since)
    for flags in (visits.exact, visits.watched):
        marked = False if flags is None else (flags & ~visits.first)[filled]
        row = _mixed(row) + np.asarray(marked, np.uint64)
    row = row[np.searchsorted(filled, data.visit_index)]
    for by_label in (True, False):
        said = _said(data, values, _codes(levels or (), by_label), _codes(states, by_label))
        subjects = _bits(weights)
        np.add.at(subjects, data.subject_index, _mixed(_mixed(row) + said))
        parts.append(_mixed(subjects).sum(keepdims=True).astype("<u8").tobytes())
    return np.frombuffer(b"".join(parts), np.uint8)


def same_data(one: str, other: str) -> bool:
    """Whether two digests, in hexadecimal, may be of the same rows, however those are coded."""
    first, *rest = (one[k : k + _PART] == other[k : k + _PART] for k in (0, _PART, 2 * _PART))
    # A fit saved by an earlier version has the first part alone.
    return first and (any(rest) or min(len(one), len(other)) <= _PART)


def _said(
    data: Data, values: np.ndarray, levels: Sequence[int], states: Sequence[int]
) -> UInt64[np.ndarray, " row"]:
    """What each row says. A row with no reading says which states it allows."""
    table = np.asarray(values).reshape(len(data.times), -1)
    said, missing = np.zeros(len(table), np.uint64), np.isnan(table)
    for column, gone in zip(np.nan_to_num(table).T, missing.T, strict=True):
        codes = np.array(levels, np.uint64)[column.astype(int)] if levels else _bits(column)
        said = np.where(gone, np.uint64(0), codes) + said * np.uint64(31)
    if data.allowed is None:
        return said
    allowed = np.asarray(data.allowed)
    sets = (allowed * np.array(states, np.uint64)).sum(1)
    return np.where(missing.all(1) & ~allowed.all(1), sets, said)


def _codes(labels: Sequence[Hashable], by_label: bool) -> list[int]:
    numbers = map(as_number, labels)
    keys = [folded(x) if n is None else n for x, n in zip(labels, numbers, strict=True)]
    texts = map(str, keys if by_label else range(len(keys)))
    return [int.from_bytes(hashlib.sha256(ascii(text).encode()).digest()[:8]) for text in texts]


def _bits(numbers: np.ndarray) -> UInt64[np.ndarray, " row"]:
    return _mixed((np.asarray(numbers, np.float32) + 0).view(np.uint32).astype(np.uint64))


def _mixed(bits: UInt64[np.ndarray, " row"]) -> UInt64[np.ndarray, " row"]:
    """SplitMix64, whose arithmetic wraps around."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
