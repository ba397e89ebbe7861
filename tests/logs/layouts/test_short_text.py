import numpy as np

from packwatch.logs.layouts import delimited
from tests.logs.logs import CELLS_V, as_csv, columns


def test_a_log_too_short_for_arrow_is_read_alike(read, monkeypatch):
    table = columns()
    table["cell 3"][5], table["current"][9] = "", "NaN"
    by_arrow = read(table)
    monkeypatch.setattr(delimited, "WORTH_ARROW_CHARS", len(as_csv(table)))
    by_python = read(table)
    assert by_python.readings.pack().tobytes() == by_arrow.readings.pack().tobytes()
    assert by_python[1:] == by_arrow[1:]
    np.testing.assert_allclose(by_python.readings.cells_v[0], CELLS_V[0])
