"""A `Scan` as a loop over the steps of its inner graph.

Each of its outputs is a trace, with time along the first axis. A step copies its inputs out of the
sequences and the traces, and its outputs into the traces.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from pymc_zigzag.compiler.codegen.calls import Unsupported
from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    Operand,
    Repeat,
    array_of,
    in_c_order,
    statement,
    with_array,
)
from pymc_zigzag.graph.rewriting import inlined

if TYPE_CHECKING:
    from pymc_zigzag.compiler.codegen.lowering import Lowering


class _Tap(NamedTuple):
    """What a step reads or writes, for all steps along the first axis."""

    entries: Operand
    first_value: np.ndarray


def lower_scan(outer: "Lowering", node: Apply) -> list[Operand]:
    op, info = node.op, node.op.info
    if (
        info.as_while
        or node.inputs[0] in outer.held
        or (n := int(outer.values[node.inputs[0]])) < 1
    ):
        raise Unsupported("the number of its steps is not fixed")
    sequences = node.inputs[1 : 1 + info.n_seqs]
    reads = [_tap(outer.entries(s), outer.values[s], 0, n) for s in sequences]
    writes: list[Access] = []
    traces = [outer.contiguous(output) for output in node.outputs]

    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    n_traced = len(taps) + info.n_nit_sot
    states = node.inputs[1 + info.n_seqs :]
    for k, trace in enumerate(traces):
        own = taps[k] if k < len(taps) else [0]
        is_mit_mot = k < len(info.mit_mot_in_slices)
        if k >= n_traced:  # Only its latest value is kept.
            source = states[k - info.n_nit_sot]
            outer.assign(trace, "Identity", [outer.operand(source)])
            writes.append(
                Access(trace.buffer, np.broadcast_to(trace.index, (n, *trace.index.shape)))
            )
            reads.append(_Tap(writes[-1], outer.values[source]))
            continue
        if not is_mit_mot and len(trace.index) != n - min(own):
            raise Unsupported("it keeps only a part of a trace")
        if k < len(taps):
            outer.assign(trace, "Identity", [outer.operand(states[k])])
            reads += [_tap(trace, outer.values[states[k]], tap - min(own), n) for tap in own]
        written = info.mit_mot_out_slices[k] if is_mit_mot else [0]
        writes += [Access(trace.buffer, trace.index[tap - min(own) :][:n]) for tap in written]

    inputs = [source.type() for source in op.inner_inputs]
    outputs = inlined(op, inputs)
    held, values, copies = {}, {}, []
    for variable, (entries, value) in zip(inputs, reads, strict=False):
        values[variable] = value = np.asarray(value)
        held[variable] = in_c_order(Buffer(value.size), value.shape)
        copies.append(statement(held[variable], "Identity", [entries], in_time=True))
    for variable, source in zip(inputs[len(reads) :], op.outer_non_seqs(node.inputs), strict=True):
        values[variable] = outer.values[source]
        held |= {variable: outer.held[source]} if source in outer.held else {}

    inner = type(outer)(held, values, outer.calls)
    inner.follow(outputs := outer.calls.prepare(outputs))
    outer.n_inner_nodes += n * (len(inner.held) + inner.n_inner_nodes)
    results = [
        statement(target, "Identity", [inner.operand(output)], "Second", in_time=True)
        for target, output in zip(writes, outputs, strict=True)
    ]
    body = [copy for copy in copies if all(copy.shape)] + inner.steps
    outer.steps.append(Repeat(n, body, [result for result in results if all(result.shape)]))
    return [*traces]


def _tap(whole: Operand, value: np.ndarray, start: int, n: int) -> _Tap:
    if len(array_of(whole)) < start + n:
        raise Unsupported("a sequence is too short")
    return _Tap(with_array(whole, array_of(whole)[start : start + n]), value[start])
