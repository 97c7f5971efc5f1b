"""Quiet sampling calls, comparisons within Monte Carlo error, and models with known answers."""

import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import stats

import pymc_zigzag as zz
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.chain.sources import compile_source, own_variables
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.state import Draws

Z_LIMIT = 4.5
FORK = "fork" if sys.platform == "linux" else "spawn"  # Windows cannot fork, and macOS should not.
QUIET = {
    "chains": 4,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}


def through_pymc(draws=1000, step=None, tune=500, **options):
    return pm.sample(draws, tune=tune, step=step or zz.ZigZag(), **QUIET | options)


def continuous_only(**options):
    """A step that leaves the discrete variables to PyMC's."""
    return zz.ZigZag(pm.modelcontext(None).continuous_value_vars, **options)


def native(draws=5000, **options):
    return zz.sample(draws, **QUIET | options)


def assert_mean(values, truth, min_ess=400):
    """The mean of chain × draw `values` is within Monte Carlo error of `truth`."""
    values = np.asarray(values, float)
    ess = float(np.squeeze(az.ess(values, method="mean")))
    assert ess >= min_ess, f"an ESS of {ess:.0f} is too small to judge by"
    error = values.std() / np.sqrt(ess)
    assert abs(values.mean() - truth) <= Z_LIMIT * error, f"{values.mean()} ≠ {truth} ± {error}"


def assert_law(values, law, min_ess=400):
    for share in (0.03, 0.25, 0.5, 0.75, 0.97):
        assert_mean(np.asarray(values) < law.ppf(share), share, min_ess)


def assert_replicates(values, truth):
    """The mean of independent `values` is within Monte Carlo error of `truth`."""
    values = np.asarray(values)
    error = values.std(ddof=1) / np.sqrt(len(values))
    assert abs(values.mean() - truth) <= Z_LIMIT * error, f"{values.mean()} ≠ {truth} ± {error}"


def assert_gaussian(values, design, y):
    """Chain × draw × k `values` are those of b in y ~ N(design b, 1), for a standard normal b."""
    design = np.asarray(design, float).reshape(len(y), -1)
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
    values = np.reshape(np.asarray(values), (*np.shape(values)[:2], -1))
    scores = (values - covariance @ design.T @ y) / np.sqrt(np.diag(covariance))
    for k in range(design.shape[1]):
        assert_mean(scores[..., k], 0)
        assert_mean(scores[..., k] ** 2, 1)


def on_a_grid(logp, low, high):
    grid = np.linspace(low, high, 801)
    logps = np.array([logp(value) for value in grid])
    edges = np.r_[grid, 2 * grid[-1] - grid[-2]] - (grid[1] - grid[0]) / 2
    return stats.rv_histogram((np.exp(logps - logps.max()), edges))


def one_variable(distribution, *args, **kwargs):
    with pm.Model() as model:
        distribution("x", *args, **kwargs)
    return model


def gaussians(name, weights, means, spreads):
    """A mixture of spherical Gaussians, about a flat variable that starts at zero."""
    x = pm.Flat(name, shape=np.shape(means)[1])
    laws = (pm.Normal.dist(*parameters) for parameters in zip(means, spreads, strict=True))
    parts = pt.stack([pm.logp(law, x).sum() for law in laws])
    pm.Potential("mixture", pt.logsumexp(np.log(weights) + parts))


def chain_runner(model, **options):
    """Compile once, for tests that need hundreds of short runs."""
    point = model.initial_point(0)
    variables = own_variables(model, None, Options(**options))
    source = compile_source(model, variables, point, Options(**options))

    def run(rng, tune, draws, meddle=lambda chain: None):
        chain = Chain(source, point, rng, tune)
        chain.fill(Draws.empty(tune, source.returned.size), tuning=True, keep=False)
        chain.end_warmup()
        meddle(chain)
        chain.fill(kept := Draws.empty(draws, source.returned.size))
        return kept

    return run


def compiled_and_true(model):
    """A call of the compiled model, and at a few points its logp and gradient, and NumPy's."""
    point, variables = model.initial_point(0), model.continuous_value_vars
    target, rng = Target(model, variables, point), np.random.default_rng(1)
    x = target.layout.flatten(point) + rng.normal(0, 0.7, (3, target.layout.size))
    outputs, true = [model.logp(), model.dlogp()], []
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        for row in x:
            true.append(
                np.hstack(evaluate(outputs, target.values(point | target.layout.split(row))))
            )
    call = Binding(target, point).call
    return call, Evaluator(call.foreign)(x), np.array(true)


class PythonSlope(Op):
    """The gradient of `PythonNormal`. It counts its calls."""

    calls = 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        PythonSlope.calls += 1
        outputs[0][0] = np.asarray(-inputs[0])


class NoGradient(Op):
    """The standard normal's log density in Python. `hook(x)` runs first, and may raise."""

    def __init__(self, hook=None):
        self.hook = hook

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        if self.hook:
            self.hook(inputs[0])
        outputs[0][0] = np.asarray(-0.5 * np.sum(inputs[0] ** 2))


class PythonNormal(NoGradient):
    def grad(self, inputs, upstream):
        return [upstream[0] * PythonSlope()(inputs[0])]


def python_normal(hook=None, shape=()):
    with pm.Model() as model:
        pm.Potential("density", PythonNormal(hook)(pm.Flat("x", shape=shape)))
    return model


def fill_caches(**options):
    """Freshly compiled code can round differently from cached code, and so give other draws."""
    native(4, tune=4, chains=1, **options)


def stored(idata):
    """The values of the posterior's variables, to compare two runs by."""
    return {name: array.values for name, array in idata.posterior.data_vars.items()}
