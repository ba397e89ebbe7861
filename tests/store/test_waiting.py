import numpy as np
import pytest

from packwatch.store.waiting import narrowed, widened
from packwatch.telemetry.readings import EXTREMES_ONLY, pack_records, split_rows


def frames(rng, cells=96, probes=24, count=30, step_v=0.001):
    cells_v = np.round(rng.normal(3.7, 0.02, (count, cells)) / step_v) * step_v
    temps_c = rng.normal(rng.uniform(-20, 40), 2, (count, probes)).round(1)
    return [1.7e9 + np.arange(count), *rng.uniform(0, 99, (2, count)), cells_v, temps_c]


def test_an_ordinary_frame_takes_a_byte_for_each_reading():
    columns = frames(np.random.default_rng(0))
    cells_v, temps_c = columns[3:]
    cells_v[:, [5, 40]], cells_v[:, 90:], temps_c[:, 3] = np.nan, 0, np.nan
    assert set(map(len, narrowed(pack_records(*columns)))) == {28 + 96 + 24}


@pytest.mark.parametrize("seed", range(60))
def test_any_frame_comes_back_bit_for_bit(seed):
    rng = np.random.default_rng(seed)
    cells, packed, waiting = int(rng.choice([1, 4, 16, 96])), [], []
    for _ in range(4):
        columns = frames(rng, cells, int(rng.choice([0, 1, 8, 24])), 30, rng.choice([1e-4, 1e-3]))
        for readings in columns[3:]:
            odd = rng.random(readings.shape) < rng.choice([0, 0.01, 0.2])
            wild = [np.nan, 0, 3.573, 3.574, 3.827, 3.828, 5.5, 65.535, -40, 255, 900]
            readings[odd] = rng.choice(wild, odd.sum())
        records = pack_records(*columns)
        packed += split_rows(records)
        waiting += narrowed(records)
    assert widened(waiting, cells) == packed


def test_the_two_forms_are_told_apart_where_they_are_equally_long():
    rng = np.random.default_rng(0)
    short, whole = (pack_records(*frames(rng, 16, probes, 2)) for probes in (8, 2))
    waiting = [*narrowed(short), *split_rows(whole), *narrowed(short)]
    assert len(set(map(len, waiting))) == 1
    assert widened(waiting, 16) == [*split_rows(short), *split_rows(whole), *split_rows(short)]


def test_frames_of_extremes_wait_as_they_are():
    records = pack_records(*frames(np.random.default_rng(0), 2), np.full(30, 355.0))
    assert widened(narrowed(records), EXTREMES_ONLY) == narrowed(records) == split_rows(records)
