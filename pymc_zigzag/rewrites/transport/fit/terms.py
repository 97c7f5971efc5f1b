"""The potential as a sum of products of affine vectors, and of likelihood terms in such vectors."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph import entries
from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.graph.ops import Kind, is_linear, meaning
from pymc_zigzag.rewrites.transport.factor.tape import Scalars
from pymc_zigzag.rewrites.transport.fit.likelihood import LikelihoodTerm
from pymc_zigzag.rewrites.transport.read.affine import Affine, LinearMap, total
from pymc_zigzag.rewrites.transport.read.reader import Reader
from pymc_zigzag.rewrites.transport.read.roles import AFFINE, FIXED, NONLINEAR, OPAQUE


class Product(NamedTuple):
    """`Σ weight · left · right` over the entries. It is a square if `left is right`."""

    weight: Scalars
    left: Affine
    right: Affine


class Terms(NamedTuple):
    products: list[Product]
    likelihoods: list[LikelihoodTerm]
    unread: list[Variable]  # These lie behind an unknown Op, or have rows that see too much.


def read_terms(reader: Reader) -> Terms:
    """Go down from logp, with the weight that each entry of each node has in `U = -logp`."""
    roles, tape = reader.roles, reader.tape
    products, likelihoods, unread = terms = Terms([], [], [])
    stack = [(roles.logp, Scalars.constant(-1.0))]
    while stack:
        variable, weight = stack.pop()
        node = variable.owner
        kind = roles.kind(variable)
        if kind == FIXED or not weight.coefficient.any():
            continue
        if kind == AFFINE:
            ones = Affine.of(Scalars.constant(np.ones(len(weight.node))))
            products.append(Product(weight, reader.affine(variable), ones))
        elif kind == OPAQUE:
            unread.append(variable)
        elif kind == NONLINEAR:
            try:
                likelihoods.append(LikelihoodTerm(reader, variable, weight))
            except TooLarge:
                unread.append(variable)
        elif is_linear(node, roles.slots(node)):
            for slot in roles.slots(node):
                links = reader.links(variable, slot)
                source = node.inputs[slot]
                parts = tape.mul(weight.take(links.target), links.factor)
                stack.append((source, tape.total(parts, links.source, reader.size(source))))
        else:
            products.append(_product(reader, variable, weight))
    return terms


def _product(reader: Reader, variable: Variable, weight: Scalars) -> Product:
    node = variable.owner
    slots = reader.roles.slots(variable.owner)
    if len(slots) == 1:
        return Product(weight, *[reader.affine(node.inputs[0])] * 2)
    if meaning(node).kind is Kind.DOT:
        target, *sides = entries.contraction(variable, reader.values)
        weight = weight.take(target)
    else:
        sides = [reader.spread(node.inputs[slot], variable) for slot in slots]
        factors = [source for k, source in enumerate(node.inputs) if k not in slots]
        weight = reader.tape.mul(weight, reader.product(factors, variable))
    rows = np.arange(len(weight.node))
    forms = (
        reader.affine(node.inputs[slot]).mapped(
            LinearMap.copying(rows, side), len(rows), reader.tape
        )
        for slot, side in zip(slots, sides, strict=True)
    )
    left, right = (total([form], merge=False) for form in forms)
    equal = all(np.array_equal(*parts) for parts in zip(left, right, strict=True))  # type: ignore[arg-type]
    return Product(weight, left, left if equal else right)
