"""A state's arrays, which are nearly all of its size, compressed together without loss.

Arrays whose items have one size share a pool. A pool is stored as planes, first the first byte of
every item and so on, because like bytes compress well and quickly. The pool of 2-byte items holds
the tables with a column for each cell, so it is stored as each row's change from the row before;
or, where it is packed tightly, from the earlier row that is most like it.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import cramjam
import msgpack
import numpy as np
from numpy.typing import NDArray

# The codes of MessagePack's extension types: an array; something that is stored apart; a stack of
# symmetric matrices; and packed frames.
_WHOLE, _APART, _TRIANGLES, _FRAMES = range(2, 6)
# Fewer frames are not worth a table of their own.
_FEWEST_FRAMES = 40
APART = msgpack.ExtType(_APART, b"")
_SIZES = (1, 2, 4, 8)
# Added to a change, so that a small one of either sign leaves its upper byte zero.
_BIAS = 128
_FAR = 2000  # a greater change, such as to NaN, costs no more than this one


class Packing(NamedTuple):
    compress: Callable[[Any], Any]
    decompress: Callable[[Any], Any]


QUICK = Packing(cramjam.lz4.compress_block, cramjam.lz4.decompress_block)
TIGHT = Packing(partial(cramjam.zstd.compress, level=1), cramjam.zstd.decompress)


def _halves_in_order() -> NDArray[np.uint16]:
    """Every 16-bit float's bits: first the multiples of 2⁻¹³, to which the engine rounds."""
    bits = np.arange(2**16, dtype=np.uint16)
    with np.errstate(invalid="ignore"):
        values = np.nan_to_num(bits.view(np.float16).astype(np.float64), nan=0.1, posinf=0.1)
        return bits[np.lexsort((bits, values, values % 2.0**-13 != 0))]


_HALF_OF_RANK = _halves_in_order()
_RANK_OF_HALF = np.argsort(_HALF_OF_RANK).astype(np.uint16)


class Writer:
    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._pools: dict[int, list[bytes]] = {size: [] for size in _SIZES}
        self._width = 1  # of the widest table of 2-byte items

    def add(self, array: NDArray[Any]) -> object:
        """What stands for the array in MessagePack."""
        if (
            array.ndim == 3
            and array.mT.shape == array.shape
            and array.mT.tobytes() == array.tobytes()
        ):
            self._pools[array.itemsize].append(array[:, *_triangle(array.shape[1])].tobytes())
            return _reference(array.dtype, array.shape, _TRIANGLES)
        self._pools[array.itemsize].append(array.tobytes())
        if array.itemsize == 2 and array.ndim:
            self._width = max(self._width, array.shape[-1])
        return _reference(array.dtype, array.shape, _WHOLE)

    def finish(self) -> list[object]:
        pools = ((size, b"".join(pieces)) for size, pieces in self._pools.items())
        return [self._packed(pool, size) if pool else None for size, pool in pools]

    def _packed(self, pool: bytes, size: int) -> object:
        if size == 2:
            return _changes(pool, self._width, search=self._packing is TIGHT)
        return _planes(pool, size, self._packing)


class Reader:
    """Gives back the arrays in the order in which they were added, and what was set apart."""

    def __init__(self, stored: list[Any], packing: Packing, apart: Iterator[object]) -> None:
        self._pools = {
            size: _from_changes(*pool) if size == 2 else _from_planes(pool, size, packing)
            for size, pool in zip(_SIZES, stored, strict=True)
            if pool
        }
        self._taken, self._apart = dict.fromkeys(_SIZES, 0), apart

    def take(self, code: int, reference: bytes) -> Any:
        if code == _APART:
            return next(self._apart)
        if code == _FRAMES:
            table = _from_changes(*msgpack.unpackb(reference))
            return table.view(f"V{table[0].nbytes}").ravel().tolist()
        shape, dtype, size = _described(reference)
        if code == _TRIANGLES:
            rows, columns = _triangle(shape[1])
            array = np.empty(shape, dtype)
            lower = self.take(_WHOLE, _reference(dtype, (shape[0], len(rows)), _WHOLE).data)
            array[:, rows, columns] = array[:, columns, rows] = lower
            return array
        array = np.ndarray(shape, dtype, self._pools.get(size), self._taken[size])
        self._taken[size] += array.nbytes
        return array


def frames_as_table(rows: list[bytes]) -> object:
    """What stands for packed frames in MessagePack. Each differs little from the one before."""
    if len(rows) < _FEWEST_FRAMES or len(set(map(len, rows))) > 1:
        return rows
    return msgpack.ExtType(_FRAMES, msgpack.packb(_changes(b"".join(rows), len(rows[0]) // 2)))


def inline_array(_code: int, data: bytes) -> NDArray[Any]:
    """Format 1 held each array's memory where its reference now stands."""
    start = 1 + data[0]
    return np.ndarray(*_described(data[1:start])[:2], data, start).copy()


@lru_cache(maxsize=4096)
def _reference(dtype: np.dtype[Any], shape: tuple[int, ...], code: int) -> Any:
    return msgpack.ExtType(code, msgpack.packb([dtype.str, shape]))


@lru_cache(maxsize=4096)
def _described(reference: bytes) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    dtype, shape = msgpack.unpackb(reference)
    return tuple(shape), np.dtype(dtype), np.dtype(dtype).itemsize


_triangle = lru_cache(np.tril_indices)


def _planes(pool: bytes, size: int, packing: Packing) -> memoryview:
    planes = np.frombuffer(pool, np.uint8).reshape(-1, size).T
    return memoryview(packing.compress(planes.tobytes()))


def _from_planes(stored: bytes, size: int, packing: Packing) -> NDArray[np.uint8]:
    planes = np.asarray(packing.decompress(stored), np.uint8).reshape(size, -1)
    items = np.empty(planes.shape[::-1], np.uint8)
    for index, plane in enumerate(planes):  # quicker than one copy of the transpose
        items[:, index] = plane
    return items


def _changes(pool: bytes, width: int, search: bool = False) -> list[object]:
    halves = np.frombuffer(pool + bytes(-len(pool) % (2 * width)), "<u2")
    ranks = _RANK_OF_HALF.take(halves).reshape(-1, width)
    likest = _likest(ranks) if search else None
    changes = ranks + _BIAS
    changes[1:] -= ranks[:-1] if likest is None else ranks[likest]
    planes = changes.astype(np.uint8), (changes >> 8).astype(np.uint8)
    stored = [width, *(memoryview(TIGHT.compress(plane.tobytes())) for plane in planes)]
    return stored if likest is None else [*stored, likest.astype("<u2").tobytes()]


def _likest(ranks: NDArray[np.uint16]) -> NDArray[np.intp]:
    """For each row but the first, the nearest of those before it."""
    rows = (ranks - ranks[0]).view(np.int16).clip(-_FAR, _FAR).astype(np.float32)
    distances = np.vecdot(rows, rows) - 2 * rows[1:] @ rows.T
    distances[~np.tri(*distances.shape, dtype=np.bool_)] = np.inf
    likest: NDArray[np.intp] = distances.argmin(axis=1)
    return likest


def _from_changes(
    width: int, low: bytes, high: bytes, likest: bytes | None = None
) -> NDArray[np.uint16]:
    lows, highs = (np.asarray(TIGHT.decompress(plane), np.uint8) for plane in (low, high))
    changes = ((highs.astype(np.uint16) << 8) + lows - _BIAS).reshape(-1, width)
    if likest is None:
        return _HALF_OF_RANK.take(changes.cumsum(axis=0, dtype=np.uint16))
    # Each round doubles how many of a row's forebears its change is summed over.
    first, changes[0] = changes[0].copy(), 0
    bases = np.frombuffer(b"\0\0" + likest, "<u2").astype(np.intp)
    for _ in range(len(bases).bit_length()):
        if not bases.any():
            break
        changes += changes.take(bases, axis=0)
        bases = bases[bases]
    changes += first
    return _HALF_OF_RANK.take(changes)
