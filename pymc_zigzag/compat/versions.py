"""The differences between PyMC 5 (with ArviZ 0) and PyMC 6 (with ArviZ 1), and their internals."""

import copy
import inspect
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.distributions.transforms import _default_transform
from pymc.model import Model
from pymc.sampling import mcmc
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import RandomState, get_random_generator, treelist
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.scan.op import Scan
from pytensor.tensor.type import TensorType

Result = Any  # What `pm.sample` returns.

ARVIZ_0 = az.__version__.startswith("0.")

UNROUNDED = "none"  # The `round_to` of `az.summary` that leaves numbers alone.


def tail_probabilities() -> tuple[float, float]:
    """The quantiles behind the tail ESS in ArviZ's own summary."""
    share = 0.95 if ARVIZ_0 else az.rcParams["stats.ci_prob"]
    return min(share, 1 - share), max(share, 1 - share)


def numba_mode() -> Mode:
    """Return Numba's mode, without a rewrite that fails aloud on sparse data in PyTensor 3.4."""
    return get_mode("NUMBA").excluding("local_sign_unit")


def registered_steps() -> list[Any]:
    """The steps that PyMC assigns variables to, with those that other packages have added."""
    return list(pm.STEP_METHODS if ARVIZ_0 else mcmc.STEP_METHODS)


def sample_arguments() -> dict[str, Any]:
    """Return the arguments of the `pm.sample` that is running, as it tells a step of none."""
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (mcmc.__name__, "sample"):
            return dict(frame.f_locals)
        frame = frame.f_back
    return {}


def steps_in(step: Any) -> list[Any]:
    """List the single steps in what `pm.sample` takes for `step`."""
    steps = step.methods if isinstance(step, CompoundStep) else step
    if isinstance(steps, list | tuple):
        return [single for own in steps for single in steps_in(own)]
    return [step] if isinstance(step, BlockedStep) else []


def variables_of_other_steps(step: BlockedStep) -> set[Variable]:
    """Return those that the running `pm.sample` was given another kind of step for."""
    steps = steps_in(sample_arguments().get("step"))
    return {v for other in steps if not isinstance(other, type(step)) for v in other.vars}


class ChainAwareStep(BlockedStep):
    """A step that hears when PyMC begins a chain."""

    warmup_length: int | None = None  # Unknown to a step that is driven by hand.

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is spawned cannot see the arguments of `pm.sample`."""
        return vars(self) | {"warmup_length": self._length()}

    def _length(self) -> int | None:
        tune = sample_arguments().get("tune")
        return self.warmup_length if tune is None else tune

    def begin_chain(self) -> None:
        raise NotImplementedError

    def set_rng(self, rng: RandomState) -> None:
        """The call at the start of a chain, up to PyMC 6.2."""
        self.rng, self.warmup_length = get_random_generator(rng, copy=False), self._length()
        self.begin_chain()

    def setup_chain(self, rng: RandomState, tune: int, draws: int) -> None:
        """The call at the start of a chain, from PyMC 6.3 on."""
        self.warmup_length = tune
        self.set_rng(rng)


class _WithoutRepeats(treelist):
    def __iadd__(self, variables: Any) -> Any:
        return super().__iadd__([variable for variable in variables if variable not in self])

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as PyMC's own list, so that a saved model does not need this package."""
        return treelist, (), self.__dict__, iter(list(self))


def keep_logp_usable(model: Model) -> None:
    """Guard a model against a fault of PyMC 5.28.

    Its `sample_posterior_predictive` appends the observed variables to `model.observed_RVs` a
    second time, after which `model.logp()` fails and the model can no longer be sampled.
    """
    if ARVIZ_0 and type(model.observed_RVs) is treelist:
        model.observed_RVs.__class__ = _WithoutRepeats


def default_transform(rv: Variable) -> Any:
    return _default_transform(rv.owner.op, rv)


def chain_trace(
    chain: int, values: dict[str, np.ndarray], stats: np.ndarray, model: Model, variables: list[Any]
) -> NDArray:
    """Hold a chain's `values` and its structured array of `stats` as `pm.sample` would have."""
    trace = NDArray(
        model=model,
        vars=variables,
        fn=dict,  # It is never called, and keeps PyMC from compiling its own.
        var_shapes={name: value.shape[1:] for name, value in values.items()},
        var_dtypes={name: value.dtype for name, value in values.items()},
    )
    trace.chain, trace.samples = chain, values
    trace.draws = trace.draw_idx = len(stats)
    trace._stats = [{name: stats[name] for name in stats.dtype.names or ()}]
    trace.sampler_vars = [{name: column.dtype for name, column in trace._stats[0].items()}]
    return trace


def joined_traces(chains: list[NDArray], tune: int, draws: int, seconds: float) -> MultiTrace:
    trace = MultiTrace(chains)
    trace.report._n_tune, trace.report._n_draws, trace.report._t_sampling = tune, draws, seconds
    return trace


def has_dims(variable: Variable) -> bool:
    """Whether it is of `pymc.dims`, which warns when it is imported."""
    return type(variable.type).__name__ == "XTensorType"


def is_dense(variable: Variable) -> bool:
    """Whether its value is a NumPy array. The type of a sparse matrix is a `TensorType` too."""
    return type(variable.type) is TensorType or has_dims(variable)


def with_inner_outputs(op: Op, outputs: list[Variable]) -> Op:
    """A copy of a `Scan` or an `OpFromGraph` with other outputs of the same inputs."""
    inputs = [source.type() for source in op.inner_inputs]
    graph = FunctionGraph(
        inputs, clone_replace(outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    )
    if hasattr(op, "clone_with_inner_graph"):
        return op.clone_with_inner_graph(graph)
    if isinstance(op, Scan):
        options = {"mode": op.mode, "truncate_gradient": op.truncate_gradient, "name": op.name}
        return Scan(graph.inputs, graph.outputs, op.info, **options)
    op = copy.copy(op)
    op.fgraph, op._fn, op._lop_op_cache = graph, None, {}
    return op


def group(idata: Result, name: str) -> xr.Dataset | None:
    """One group of a result, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not hasattr(idata, "groups"):
        raise TypeError(
            f"Expected the InferenceData or DataTree that a sampler returns; got "
            f"{type(idata).__name__}. Pass the whole result, from `return_inferencedata=True`."
        )
    return idata[name] if name in idata.groups() else None


def group_names(idata: Result) -> list[str]:
    return list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def dims_of(idata: Result, but: str = "") -> set[Hashable]:
    """The names of the dims and coordinates in all groups, or all `but` one."""
    groups = [require_group(idata, name) for name in group_names(idata) if name != but]
    return {name for data in groups for name in (*data.dims, *data.coords)}


def unused(name: str, taken: Collection[Hashable]) -> str:
    """Name a dim of ours so that `idata.sel` cannot take it for one of the model's."""
    return unused(f"{name}_", taken) if name in taken else name


def require_group(idata: Result, name: str) -> xr.Dataset:
    found = group(idata, name)
    if found is None:
        raise ValueError(f"The result has no '{name}' group. Pass the sampler's whole result.")
    return found


def set_group(idata: Result, name: str, data: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(data)
    elif name in idata.groups():
        setattr(idata, name, data)
    else:
        idata.extend(az.InferenceData(**{name: data}), join="right")


def result_from(groups: Mapping[str, xr.Dataset]) -> Result:
    return az.InferenceData(**groups) if ARVIZ_0 else xr.DataTree.from_dict(dict(groups))
