"""A state's arrays, which are nearly all of its size, compressed together without loss.

Arrays whose items have one size share a pool. A pool is stored as planes, first the first byte of
every item and so on, because like bytes compress well and quickly. The pool of 2-byte items holds
the tables with a column for each cell, so it is stored as each row's change from the row before.
"""

from functools import lru_cache
from typing import Any

import cramjam
import msgpack
import numpy as np
from numpy.typing import NDArray

_REFERENCE = 2  # the code of MessagePack's extension type
_SIZES = (1, 2, 4, 8)
# Added to a change, so that a small one of either sign leaves its upper byte zero.
_BIAS = 128


def _halves_in_order() -> NDArray[np.uint16]:
    """Every 16-bit float's bits: first the multiples of 2⁻¹³, to which the engine rounds."""
    bits = np.arange(2**16, dtype=np.uint16)
    with np.errstate(invalid="ignore"):
        values = np.nan_to_num(bits.view(np.float16).astype(np.float64), nan=0.1, posinf=0.1)
        return bits[np.lexsort((bits, values, values % 2.0**-13 != 0))]


_HALF_OF_RANK = _halves_in_order()
_RANK_OF_HALF = np.argsort(_HALF_OF_RANK).astype(np.uint16)


class Writer:
    def __init__(self) -> None:
        self._pools: dict[int, list[bytes]] = {size: [] for size in _SIZES}
        self._width = 1  # of the widest table of 2-byte items

    def add(self, array: NDArray[Any]) -> object:
        """What stands for the array in MessagePack."""
        self._pools[array.itemsize].append(array.tobytes())
        if array.itemsize == 2 and array.ndim:
            self._width = max(self._width, array.shape[-1])
        return _reference(array.dtype, array.shape)

    def finish(self) -> list[object]:
        pools = ((size, b"".join(pieces)) for size, pieces in self._pools.items())
        return [
            _changes(pool, self._width) if size == 2 else _planes(pool, size)
            for size, pool in pools
        ]


class Reader:
    """Gives back the arrays in the order in which they were added."""

    def __init__(self, stored: list[Any]) -> None:
        self._pools = {
            size: _from_changes(*pool) if size == 2 else _from_planes(pool, size)
            for size, pool in zip(_SIZES, stored, strict=True)
        }
        self._taken = dict.fromkeys(_SIZES, 0)

    def take(self, _code: int, reference: bytes) -> NDArray[Any]:
        shape, dtype = _described(reference)
        size = dtype.itemsize
        array: NDArray[Any] = np.ndarray(shape, dtype, self._pools[size], self._taken[size])
        self._taken[size] += array.nbytes
        return array


def inline_array(_code: int, data: bytes) -> NDArray[Any]:
    """Format 1 held each array's memory where its reference now stands."""
    start = 1 + data[0]
    return np.ndarray(*_described(data[1:start]), data, start).copy()


@lru_cache(maxsize=4096)
def _reference(dtype: np.dtype[Any], shape: tuple[int, ...]) -> object:
    return msgpack.ExtType(_REFERENCE, msgpack.packb([dtype.str, shape]))


@lru_cache(maxsize=4096)
def _described(reference: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    dtype, shape = msgpack.unpackb(reference)
    return tuple(shape), np.dtype(dtype)


def _planes(pool: bytes, size: int) -> memoryview:
    planes = np.frombuffer(pool, np.uint8).reshape(-1, size).T
    return memoryview(cramjam.lz4.compress_block(planes.tobytes()))


def _from_planes(stored: bytes, size: int) -> NDArray[np.uint8]:
    planes = np.asarray(cramjam.lz4.decompress_block(stored), np.uint8).reshape(size, -1)
    return np.stack(tuple(planes), axis=1)


def _changes(pool: bytes, width: int) -> list[object]:
    ranks = _RANK_OF_HALF.take(np.frombuffer(pool + bytes(-len(pool) % (2 * width)), "<u2"))
    changes = ranks + _BIAS
    changes[width:] -= ranks[:-width]
    planes = changes.astype(np.uint8), (changes >> 8).astype(np.uint8)
    return [width, *(memoryview(cramjam.zstd.compress(p.tobytes(), level=1)) for p in planes)]


def _from_changes(width: int, *planes: bytes) -> NDArray[np.uint16]:
    low, high = (np.asarray(cramjam.zstd.decompress(plane), np.uint8) for plane in planes)
    changes = (high.astype(np.uint16) << 8) + low - _BIAS
    return _HALF_OF_RANK.take(changes.reshape(-1, width).cumsum(axis=0, dtype=np.uint16))
