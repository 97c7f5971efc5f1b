"""A sparse matrix as two dense ones, from which a batch can take rows as from any data."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from scipy import sparse


class Padded(Op):
    """Each row's values and their columns, padded with zeros. Only the set-up evaluates it."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, matrix: Variable) -> Apply:
        return Apply(self, [matrix], [pt.matrix(dtype=matrix.dtype), pt.imatrix()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        matrix = sparse.csr_array(inputs[0].T if self.transposed else inputs[0])
        counts = np.diff(matrix.indptr)
        filled = np.arange(max(counts.max(), 1)) < counts[:, None]
        parts = matrix.data, matrix.indices.astype(np.int32)
        for output, part in zip(outputs, parts, strict=True):
            output[0] = np.zeros(filled.shape, part.dtype)
            output[0][filled] = part
