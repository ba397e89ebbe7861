"""Arrow columns as numpy arrays."""

import numpy as np
import pyarrow as pa

from packwatch.telemetry.readings import Floats


def as_floats(column: pa.Array | pa.ChunkedArray) -> Floats:
    """A float64 column, NaN where it is null.

    Arrow's own `to_numpy` imports pandas where that is installed, which takes longer than reading
    most logs.
    """
    if isinstance(column, pa.ChunkedArray):
        if column.num_chunks == 1:
            return as_floats(column.chunk(0))
        return np.concatenate([np.empty(0), *map(as_floats, column.chunks)])
    if not len(column):
        return np.empty(0)
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, rows.stop)[rows]
    if not column.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
    return np.where(valid, values, np.nan)
