"""Read a table's partitions, as the tests of the file readers need."""

import dask
import pandas as pd

from dask_evalue.io.sources import open_table
from dask_evalue.io.table import POSITION

# True of small networks, but about the evidence, and not about how they were read.
FEW_STATIONS = "(There are too few independent units|Differences between the stations' means)"


def evaluate(nodes, graph, get=dask.get):
    keys = [f"piece-{number}" for number in range(len(nodes))]
    return get({**graph, **dict(zip(keys, nodes, strict=True))}, keys)


def collect(table, names=None, labels=(), get=dask.get):
    """All rows in the table's order, with text as plain objects."""
    names = list(names or table.columns)
    partitions = table.partitions(names, labels)
    frames = [pd.DataFrame(piece) for piece in evaluate(partitions.nodes, partitions.graph, get)]
    if partitions.lengths is not None:
        assert list(partitions.lengths) == [len(frame) for frame in frames]
    plain = [f.astype(dict.fromkeys(f.select_dtypes("category"), object)) for f in frames]
    rows = pd.concat(plain, ignore_index=True)
    if POSITION in rows:
        rows = rows.sort_values(POSITION, ignore_index=True)
        assert rows[POSITION].tolist() == list(range(len(rows)))
    return rows[names]


def read(data, names=None, labels=(), na_values=None):
    return collect(open_table(data, na_values or {}), names, labels)


def dot(table):
    return [name for name, column in table.columns.items() if column.in_dot]


def block_size(size):
    return dask.config.set({"evalue.block-size": size})
