"""Jumps that the graph shows, and the rounding in a funnel's neck that is none."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_law, assert_mean, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.graph.jumps import JumpSearch
from pymc_zigzag.graph.logp import logp_of, simplified

RNG = np.random.default_rng(0)
T, Y = RNG.normal(size=(2, 50))


def jumping(model):
    point = {v: np.asarray(model.initial_point(0)[v.name]) for v in model.value_vars}
    logp = simplified([logp_of(model)])[0]
    return [v.name for v in JumpSearch().find(logp, model.continuous_value_vars, point)]


def threshold_series(x):
    def step(shock, last, slope):
        return pt.switch(last > 7, 1.0, 0.0) + slope * last + shock

    return pytensor.scan(step, pt.as_tensor(T), pt.zeros(()), x[0], return_updates=False)


JUMPS = {
    "far": lambda x: pt.switch(x[0] > 4e4, 1.0, 0.0),
    "tiny": lambda x: 1e-7 * (x[0] > 0.5),
    "fine stair": lambda x: -1e-5 * pt.floor(1e3 * x),
    "narrow window": lambda x: pt.switch((x[1] - 3) ** 2 < 1e-8, 9.0, 0.0),
    "small box": lambda x: 9.0 * pt.all(abs(x[:5] - np.array([3, -2, 5, -4, 1])) < 0.01),
    "nested": lambda x: pt.switch(x[0] > 3, pt.switch(x[1] < -5, 2.0, 0.0), 0.0),
    "product": lambda x: 2.0 * (x[0] > 3) * (x[1] < -5) * (x[2] > 8),
    "one entry of many": lambda x: pt.switch(x > 3, np.arange(100) == 37, 0.0),
    "sign": lambda x: pt.sign(x[0] - 6),
    "remainder": lambda x: x[0] % 500,
    "cast": lambda x: 0.1 * x[0].astype("int64"),
    "argmax": lambda x: pt.as_tensor([0.0, 1.0])[pt.argmax(x[:2] - np.array([0, 20]))],
    "tie": lambda x: 1.0 * pt.eq(pt.maximum(x[0], 5), 5),
    "indicator that starts out": lambda x: pm.Bernoulli("z", 0.1) * pt.floor(x[0]),
    "support in a mixture": lambda x: pt.logaddexp(pm.logp(pm.Uniform.dist(-9, 9), x[0]), 0),
    "in a scan": threshold_series,
}


@pytest.mark.parametrize("kind", JUMPS)
def test_a_jump_is_found(kind):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("bystander"), pm.HalfNormal("spread"), observed=1e3 + Y)
        pm.Potential("term", JUMPS[kind](pm.Normal("x", shape=100)))
    assert jumping(model) == ["x"]


def huber(r):
    return pt.switch(abs(r) < 1, r**2 / 2, abs(r) - 0.5)


CONTINUOUS = {
    "huber": lambda m, s: pm.Potential("y", -huber((Y - m) / s)),
    "hinge": lambda m, s: pm.Normal("y", (m < T) * (T - m), s, observed=Y),
    "three pieces": lambda m, s: pm.Potential("y", pt.switch(m < 0, m, pt.switch(m < 1, 0, 1 - m))),
    "quantile": lambda m, s: pm.AsymmetricLaplace("y", mu=m, b=s, q=0.3, observed=Y),
    "censored": lambda m, s: pm.Censored("y", pm.Normal.dist(m, s), -1, 1, observed=Y.clip(-1, 1)),
    "truncated": lambda m, s: pm.TruncatedNormal("y", m, s, lower=-4, upper=5, observed=Y),
    "counts": lambda m, s: pm.NegativeBinomial("y", pt.exp(m), s, observed=np.arange(9)),
    "large counts": lambda m, s: pm.NegativeBinomial("y", pt.exp(12 + m), s, observed=[9, 0]),
    "shares": lambda m, s: pm.ZeroInflatedBinomial(
        "y", pt.sigmoid(s), 3, pt.sigmoid(m), observed=[0, 3]
    ),
    "mixture": lambda m, s: pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), [m, 0], s, observed=Y),
    "probit": lambda m, s: pm.OrderedProbit(
        "y", m * T, s * np.r_[-1, 1], observed=np.arange(50) % 3
    ),
    "angle": lambda m, s: pm.Normal("y", pt.sin(T + pm.VonMises("a", m, 1)), s, observed=Y),
    "wall": lambda m, s: pm.Uniform("y", m - 9, 9 * s, observed=Y),
}


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_a_change_of_formula_is_no_jump(kind):
    with pm.Model() as model:
        CONTINUOUS[kind](pm.Normal("m"), pm.HalfNormal("s"))
    assert jumping(model) == []


def test_a_jump_beyond_the_reach_of_warm_up(said):
    with pm.Model():
        pm.Potential("bonus", pt.switch(pm.Normal("v") > 3.8, 4.0, 0.0))
        idata = native(50_000, tune=200)
    tail = stats.norm.sf(3.8) * np.e**4
    assert_mean(idata.posterior["v"] > 3.8, tail / (tail + stats.norm.cdf(3.8)))
    assert idata.sample_stats["adjusted"].all()
    assert ["jump in 'v'" in line for line in said()] == [True]


def test_thinning_that_was_asked_for_warns_before_it_meets_the_jump(said):
    with pm.Model():
        pm.Potential("bonus", pt.switch(pm.Normal("v") > 30, 4.0, 0.0))
        assert zz.Skeleton.from_idata(native(50, tune=50, skeleton=True)).n_switches
    assert ["jump in 'v'" in line and "biased" in line for line in said()] == [True]


def test_a_jump_that_new_data_bring():
    with pm.Model():
        pm.Potential("bonus", pt.switch(pm.Normal("v") > 30, pm.Data("height", 0.0), 0.0))
        step, run = zz.ZigZag(), {"draws": 5, "tune": 5, "chains": 1}
        assert not through_pymc(step=step, **run).sample_stats["adjusted"].any()
        pm.set_data({"height": 1.0})
        assert through_pymc(step=step, **run).sample_stats["adjusted"].all()


@pytest.mark.slow
def test_subsample_refuses_a_narrow_window():
    with pm.Model():
        b = pm.Normal("b")
        pm.Potential("window", pt.switch((b - 0.01) ** 2 < 1e-10, 5.0, 0.0))
        pm.Normal("y", b, observed=RNG.normal(size=20_000))
        with pytest.raises(ValueError, match="jumps"):
            native(5, tune=5, subsample=True)


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@pytest.mark.parametrize("sample", [native, pytest.param(through_pymc, marks=pytest.mark.slow)])
def test_a_neck_that_is_narrower_than_the_last_digit(sample, said):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.Gamma("tau", 0.1, 0.1), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        idata = sample(1000, tune=1000, idata_kwargs={"include_transformed": True})
    grid = np.linspace(-400, 8, 100_000)
    variance = ERRORS**2 + np.exp(2 * grid)[:, None]
    precision, pull = (1 / variance).sum(1) + 1 / 25, (EFFECTS / variance).sum(1)
    fit = (
        pull**2 / precision - np.log(precision) - (np.log(variance) + EFFECTS**2 / variance).sum(1)
    )
    weight = special.softmax(0.1 * grid - 0.1 * np.exp(grid) + fit / 2)
    draws = idata.posterior
    assert_mean(draws["tau_log__"], weight @ grid)
    assert_mean(draws["tau_log__"] < -40, weight @ (grid < -40))
    assert_mean(draws["mu"], weight @ (pull / precision))
    k = int(draws["tau"][0].argmax("draw"))
    point = {v.name: draws[v.name].values[0, k] for v in model.value_vars}
    lp = model.compile_logp(mode="FAST_COMPILE")(point)
    assert idata.sample_stats["lp"].values[0, k] == pytest.approx(lp)
    assert ["'theta' as offsets" in line for line in said() if "faster" not in line] == [True]


@pytest.mark.slow
def test_nested_necks_without_data_give_back_their_prior():
    with pm.Model():
        upper = pm.Normal("upper", 3, pt.exp(pm.Normal("v", 0, 15)), shape=4)
        pm.Normal("lower", upper, pm.LogNormal("s", 0, 0.5), shape=(2, 4))
        draws = native(2000).posterior
    assert_law(draws["v"], stats.norm(0, 15))


@pytest.mark.slow
def test_the_neck_of_a_random_walk():
    y = 5 + Y[:10]
    with pm.Model():
        start = pm.Normal.dist(5, 1)
        x = pm.GaussianRandomWalk("x", sigma=pm.Gamma("s", 0.1, 0.1), init_dist=start, shape=10)
        pm.Normal("y", x, observed=y)
        draws = native(2000).posterior
    grid, steps = np.linspace(-300, 4, 1500), np.minimum.outer(np.arange(10), np.arange(10))
    covariances = [1 + np.exp(2 * v) * steps + np.eye(10) for v in grid]
    fit = np.array([stats.multivariate_normal.logpdf(y - 5, cov=c) for c in covariances])
    assert_mean(np.log(draws["s"]), special.softmax(0.1 * grid - 0.1 * np.exp(grid) + fit) @ grid)


@pytest.mark.slow
def test_a_neck_that_stays_centred_is_named_and_is_no_jump(said):
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.Gamma("tau", 0.1, 0.1), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        stats = native(1000, skeleton=True).sample_stats
    assert not stats["adjusted"].any()
    assert not stats["n_discontinuities"].any()
    assert any("'tau' reaches values at which rounding" in line for line in said())


@pytest.mark.slow
@pytest.mark.parametrize(
    "effects",
    [
        lambda scale: pm.LogNormal("x", 1, scale, shape=4),
        lambda scale: pm.Gumbel("x", 1, scale, shape=4),
        lambda scale: pm.MvNormal("x", np.ones(4), scale**2 * (np.eye(4) + 0.5)),
    ],
    ids=["LogNormal", "Gumbel", "MvNormal"],
)
def test_the_necks_of_other_laws_give_back_their_prior(effects, said):
    with pm.Model():
        effects(pm.Gamma("s", 0.1, 1))
        assert_law(native(2000).posterior["s"], stats.gamma(0.1))
    assert not any("rounding hides" in line for line in said())
