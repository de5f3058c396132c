import pickle

import numpy as np


def numbers(table, names=None, skip_invalid=False):
    """The rows, which must be the same when read whole and when read by parts on the fast path."""
    names = table.numeric_columns() if names is None else names
    copy = pickle.loads(pickle.dumps(table))
    fast = _read(copy, (chunk for part in copy.parts() for chunk in copy.chunks(part, names)), names, skip_invalid)
    whole = _read(table, table.chunks(), names, skip_invalid)
    np.testing.assert_array_equal(fast, whole)
    return whole[:, 1:].tolist()


def cells(table):
    return [row for chunk in table.chunks() for row in chunk.to_numpy().tolist()]


def _read(table, chunks, names, skip_invalid):
    found = [np.empty((0, len(names) + 1))]
    for chunk in chunks:
        table.check_not_a_summary(chunk)
        found.append(np.c_[chunk.index, table.numbers(chunk, names, skip_invalid)])
    return np.concatenate(found)
