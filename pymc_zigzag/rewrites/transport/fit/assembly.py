"""From the terms of the potential to the entries of `Q` and `b`."""

import numpy as np

from pymc_zigzag.rewrites.transport.factor.tape import Scalars, Tape
from pymc_zigzag.rewrites.transport.fit.definite import made_safe
from pymc_zigzag.rewrites.transport.fit.gram import Entries, Gram
from pymc_zigzag.rewrites.transport.fit.terms import Product
from pymc_zigzag.rewrites.transport.read.affine import ONE, Affine

LOW_RANK = -2  # The `row` of the entries of `a`, whose low-rank term `a aᵀ` is kept out of `Q`.
NO_ENTRIES = Entries._make([*np.zeros((3, 0), np.int64), np.zeros(0)])

_LEAST_LOW_RANK = 48  # Latent variables. The square of a shorter row is cheaper inside `Q`.
_LOW_RANK_SHARE = 1e-3  # `Q` takes this share of the diagonal of `a aᵀ`, so as to be definite.


def _nodes(scalars: Scalars) -> Scalars:
    return Scalars(np.ones(len(scalars.node)), scalars.node)


def fixed_entries(products: list[Product], tape: Tape) -> list[Entries]:
    """Assemble the Gaussian terms. The longest lone square, as of a sum to zero, goes apart."""
    squares = [p for p in products if p.left is p.right and p.left.size == 1]
    longest = max(squares, key=lambda product: len(product.left.row), default=None)
    found: list[Entries] = []
    mixed: list[Entries] = []
    for product in products:
        weight, left, right = product
        if is_square := left is right:  # A square enters by its size, which keeps `Q` definite.
            weight = Scalars(np.abs(weight.coefficient), tape.size(weight.node))
        if product is longest and len(left.row) >= _LEAST_LOW_RANK and weight.coefficient[0] > 0:
            row = left.scaled(tape.power(weight.times(2), 0.5), tape)
            latent = row.column != ONE
            a = Entries(np.full(latent.sum(), LOW_RANK), *(array[latent] for array in row[2:]))
            squared = tape.product(a.node, a.node), _LOW_RANK_SHARE * a.coefficient**2
            found += [a, Entries(a.column, a.column, *squared)]
            weight = weight.times(2)
            right = Affine(1, *(array[~latent] for array in left[1:]))
        gram = Gram(left.scaled(_nodes(weight), tape), right, tape)
        (found if is_square else mixed).append(gram.entries(weight.coefficient))
    if mixed:
        found += made_safe(Entries(*map(np.concatenate, zip(*mixed, strict=True))), tape)
    return found
