"""Labels as 64-bit keys that do not depend on the container, so 7, 7.0 and "7" are one label."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array, scramble

_INTEGER = r"0|-?[1-9][0-9]{0,17}"
_INVISIBLE = dict.fromkeys([*range(32), 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_COMPARED = 200_000  # labels; more would take seconds


def label_keys(values: Any) -> Array:
    """`values` is a numeric array or a Categorical, with nothing missing."""
    if isinstance(values, pd.Categorical):
        if len(values.categories) > len(values):
            values = values.remove_unused_categories()
        return _keys(np.asarray(values.categories))[values.codes]
    return _keys(np.asarray(values))


def _keys(values: Array) -> Array:
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    if values.dtype.kind == "f":
        whole = (values == np.round(values)) & (abs(values) < 2**62)
        hashed = scramble(values.astype(np.float64).view(np.uint64)).view(np.int64)
        return np.where(whole, np.where(whole, values, 0).astype(np.int64), hashed)
    numeric = np.array([isinstance(v, int | float | np.number | np.bool_) for v in values], bool)
    text = pd.Series(values[~numeric], dtype=object).map(str).astype(object)
    hashed = pd.util.hash_array(text.to_numpy(), categorize=False).view(np.int64)
    integers = text.str.fullmatch(_INTEGER).to_numpy(dtype=bool)
    hashed[integers] = text[integers].astype(np.int64)
    keys = np.empty(len(values), dtype=np.int64)
    keys[~numeric] = hashed
    if numeric.any():
        keys[numeric] = _keys(np.array(values[numeric].tolist()))
    return keys


def joint_keys(columns: Sequence[Any]) -> Array:
    """One key for each combination of labels, as in `a:b`."""
    keys = label_keys(columns[0])
    for column in columns[1:]:
        keys = scramble(scramble(keys.astype(np.uint64)) + label_keys(column).astype(np.uint64))
    return keys.view(np.int64)


def locate(known: Array, keys: Array) -> Array:
    """Each key's place in `known`, or -1."""
    return pd.Index(known).get_indexer(keys)


def plain(label: Any) -> Any:
    """A label as JSON holds it."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, bool | int | float) else str(label)


def label_warnings(name: str, labels: Array) -> list[str]:
    """Of labels that were probably meant to be one, or that have probably become one."""
    if labels.dtype.kind == "f" and (abs(labels) > 2**53).any():
        return [
            f"{name!r} holds ids such as {abs(labels).max():.0f} as floats, which cannot tell "
            "neighbours of that size apart. Read it as text, or with dtype='Int64'."
        ]
    seen: dict[str, str] = {}
    for label in labels[:_COMPARED].tolist() if labels.dtype.kind in "OUT" else ():
        if isinstance(label, str):
            bare = "".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).split())
            if (twin := seen.setdefault(bare.casefold().rstrip(".,;"), label)) != label:
                return [
                    f"{name!r} has labels that differ only in spaces, case or a mark, such as "
                    f"{twin!a} and {label!a}, and they count as different. If they are the same, "
                    "spell them alike."
                ]
    return []


@dataclass(frozen=True)
class Labels:
    """The distinct labels of a factor, or of a combination of factors, in order of key."""

    keys: Array
    columns: tuple[Array, ...]

    @classmethod
    def of(cls, columns: Sequence[Any], keys: Array | None = None) -> "Labels":
        keys, first = np.unique(joint_keys(columns) if keys is None else keys, return_index=True)
        return cls(keys, tuple(np.asarray(column[first]) for column in columns))

    def merge(self, other: "Labels") -> "Labels":
        if not len(self.keys) or not len(other.keys):
            return self if len(self.keys) else other
        columns = [np.concatenate(pair) for pair in zip(self.columns, other.columns, strict=True)]
        return Labels.of(columns, np.concatenate([self.keys, other.keys]))

    def index(self, names: Sequence[str]) -> pd.Index:
        columns = [_whole_if_possible(column) for column in self.columns]
        if len(columns) > 1:
            return pd.MultiIndex.from_arrays(columns, names=names)
        return pd.Index(columns[0], name=names[0])


def _whole_if_possible(labels: Array) -> Array:
    if labels.dtype.kind == "f" and (labels == np.round(labels)).all():
        return labels.astype(np.int64)
    return labels
