"""Arrays in a result that are computed when they are first read, as xarray reads those on disk."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _Deferred(BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._source: Any = compute

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: Any) -> np.ndarray:
        if callable(self._source):
            self._source = self._source()
        return np.asarray(self._source[key])

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> Any:
        """Pickle as plain numbers, so that a saved result does not need this package."""
        return indexing.NumpyIndexingAdapter, (self._read(...),)


def deferred(shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> Any:
    """Data for an `xarray.Variable`."""
    lazy: Any = indexing.LazilyIndexedArray(_Deferred(shape, compute))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
