"""Models that PyMC's default is slow on, with simulated data."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit


def schools():
    """40,000 pupils pass or fail, in 400 schools with three correlated effects each."""
    rng = np.random.default_rng(0)
    school = rng.integers(400, size=40_000)
    x = np.column_stack([np.ones(len(school)), rng.normal(size=(len(school), 2))])
    effects = [0.3, 0.8, -0.4] + rng.normal(size=(400, 3)) * [0.7, 0.3, 0.15]
    passed = rng.random(len(school)) < expit((x * effects[school]).sum(axis=1))
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    own = pm.Normal("mean", 0, 2, shape=3) + pm.Normal("z", shape=(400, 3)) @ root.T
    pm.Bernoulli("passed", logit_p=(x * own[school]).sum(axis=1), observed=passed)


def exam():
    """1,000 people answer 40 items, each with its difficulty and its discrimination."""
    rng = np.random.default_rng(0)
    odds = rng.lognormal(0, 0.3, 40) * (rng.normal(size=(1000, 1)) - rng.normal(size=40))
    slope = pm.LogNormal("slope", 0, pm.HalfNormal("slope_sd", 0.5), shape=40)
    level = pm.Normal("level", pm.Normal("level_mean"), pm.HalfNormal("level_sd"), shape=40)
    logit = slope * (pm.Normal("ability", shape=1000)[:, None] - level)
    pm.Bernoulli("right", logit_p=logit, observed=rng.random(odds.shape) < expit(odds))


def frailty():
    """20,000 censored Weibull lifetimes, with six covariates, in 200 clinics."""
    rng = np.random.default_rng(0)
    clinic, x = rng.integers(200, size=20_000), rng.normal(size=(20_000, 6))
    scale = np.exp(1 + x @ np.linspace(-0.4, 0.4, 6) + rng.normal(0, 0.3, 200)[clinic])
    time = np.minimum(scale * rng.weibull(1.4, len(x)), 4.0)
    own = pm.Normal("clinic", pm.Normal("mean", 0, 2), pm.HalfNormal("sd"), shape=200)
    log_scale = own[clinic] + x @ pm.Normal("beta", shape=6)
    lifetime = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pt.exp(log_scale))
    pm.Censored("time", lifetime, lower=None, upper=4.0, observed=time)


def returns():
    """Stochastic volatility over 3,000 days, with heavy tails."""
    rng = np.random.default_rng(0)
    y = np.exp(np.cumsum(rng.normal(0, 0.05, 3000))) * rng.standard_t(8, 3000)
    step = pm.Exponential("step", 10)
    level = pm.GaussianRandomWalk("level", sigma=step, init_dist=pm.Normal.dist(), shape=3000)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), sigma=pt.exp(level), observed=y)


def genes():
    """A regularised horseshoe on 500 predictors, for 200 rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 500))
    y = x[:, :5] @ [1.5, -1, 1, 0.7, -0.5] + rng.normal(size=200)
    scale = pm.HalfCauchy("tau", 0.01) * pm.HalfStudentT("lam", nu=3, sigma=1, shape=500)
    slab = pm.InverseGamma("slab", 2, 8)
    beta = pm.Normal("z", shape=500) * scale / pt.sqrt(1 + scale**2 / slab)
    pm.Normal("y", x @ beta, pm.HalfNormal("noise"), observed=y)


def regimes():
    """A hidden Markov model with three states over 500 steps, by the forward algorithm."""
    rng = np.random.default_rng(0)
    y = rng.normal(2.0 * np.repeat(rng.integers(3, size=50), 10) - 2, 0.8)
    moves = pt.log(pm.Dirichlet("moves", 1 + 4 * np.eye(3)))
    mean = pm.Normal("mean", [-2, 0, 2], 1, transform=pm.distributions.transforms.ordered)
    seen = pm.logp(pm.Normal.dist(mean, pm.HalfNormal("noise", shape=3)), y[:, None])
    forward, _ = pytensor.scan(
        lambda now, before, moves: now + pt.logsumexp(before[:, None] + moves, axis=0),
        sequences=seen[1:],
        outputs_info=seen[0],
        non_sequences=moves,
    )
    pm.Potential("y", pt.logsumexp(forward[-1]))


def epidemic():
    """Daily cases in eight towns, from 120 steps of an SIR model with a rate for each."""

    def day(healthy, ill, contact, recovery):
        new = healthy * (1 - pt.exp(-contact * ill))
        return healthy - new, (1 - recovery) * ill + new, new

    def cases(contact, recovery, seed):
        start = [1 - seed * pt.ones(8, "float64"), seed * pt.ones(8, "float64"), None]
        days, _ = pytensor.scan(day, None, start, [contact, recovery], n_steps=120)
        return 2e4 * days[2]

    rng = np.random.default_rng(0)
    mean = cases(pt.as_tensor(rng.lognormal(-1.2, 0.15, 8)), 0.14, 5e-4).eval()
    contact = pm.LogNormal("contact", pm.Normal("mean", -1, 0.5), pm.HalfNormal("sd", 0.3), shape=8)
    expected = cases(contact, pm.Beta("recovery", 3, 15), pm.LogNormal("seed", -7, 1))
    y = rng.negative_binomial(10, 10 / (10 + mean))
    pm.NegativeBinomial("y", mu=expected, alpha=pm.Gamma("shape", 2, 0.1), observed=y)


def advertising():
    """Three years of weekly sales in 20 regions, with carry-over and saturation in 4 channels."""
    rng = np.random.default_rng(0)
    spend = rng.gamma(1.5, 1, (163, 20, 4))
    lagged = np.stack([spend[7 - lag : 163 - lag] for lag in range(8)])

    def sales(base, effect, decay, half):
        stock = (decay ** np.arange(8)[:, None, None, None] * lagged).sum(axis=0)
        return base + (effect * stock / (stock + half)).sum(axis=-1)

    truth = rng.normal(2, 0.5, 20), rng.lognormal(0, 0.3, (20, 4)), np.linspace(0.2, 0.7, 4), 3.0
    usual, spread = pm.Normal("usual", 0, 0.5, shape=4), pm.HalfNormal("spread", 0.5)
    mean = sales(
        pm.Normal("base", 2, 1, shape=20),
        pt.exp(usual + spread * pm.Normal("z", shape=(20, 4))),
        pm.Beta("decay", 2, 2, shape=4),
        pm.Gamma("half", 3, 1, shape=4),
    )
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(sales(*truth), 0.2))


def questionnaire():
    """600 people's scores on three correlated factors, each seen through four items."""
    rng = np.random.default_rng(0)
    factor = np.repeat(np.arange(3), 4)
    scores = rng.multivariate_normal(np.zeros(3), 0.4 + 0.6 * np.eye(3), 600)
    y = rng.normal(scores[:, factor] * rng.uniform(0.6, 1.2, 12), 0.6)
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    score = pm.MvNormal("score", 0, chol=root, shape=(600, 3))
    loading = pt.ones(12)[np.arange(12) % 4 > 0].set(pm.Normal("loading", 1, 0.5, shape=9))
    mean = pm.Normal("mean", shape=12) + score[:, factor] * loading
    pm.Normal("y", mean, pm.HalfNormal("noise", shape=12), observed=y)


def boundary():
    """Classification of 150 points by a latent exact Gaussian process."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (150, 2))
    y = rng.random(150) < expit(3 * np.sin(1.5 * x[:, 0]) + 1.5 * x[:, 1])
    kernel = pm.HalfNormal("height", 3) ** 2 * pm.gp.cov.Matern52(2, pm.Gamma("length", 4, 2))
    pm.Bernoulli("y", logit_p=pm.gp.Latent(cov_func=kernel).prior("f", x), observed=y)


def diagnoses():
    """1,000 patients take six tests, and nobody knows who is ill."""
    rng = np.random.default_rng(0)
    y = rng.random((1000, 6)) < np.where(rng.random((1000, 1)) < 0.3, 0.8, 0.15)
    ill = pm.Bernoulli("ill", pm.Beta("prevalence", 1, 1), shape=1000)[:, None]
    hit, false_alarm = pm.Beta("hit", 8, 2, shape=6), pm.Beta("false_alarm", 2, 8, shape=6)
    pm.Bernoulli("y", ill * hit + (1 - ill) * false_alarm, observed=y)


def captures():
    """The size of a population of animals that differ in how easily they are caught."""
    rng = np.random.default_rng(0)
    y = rng.binomial(8, expit(rng.normal(-1.2, 0.7, 200)))
    y = np.append(y[y > 0], np.zeros(250, int))
    real = pm.Bernoulli("real", pm.Uniform("share"), shape=len(y), initval=np.ones_like(y))
    ease = pm.Normal("ease", pm.Normal("mean", 0, 1.5), pm.HalfNormal("sd"), shape=len(y))
    pm.Binomial("y", 8, real * pm.math.invlogit(ease), observed=y)


def two_changes():
    """A mean that changes twice in 400 days."""
    day = np.arange(400)
    y = np.random.default_rng(0).normal(np.select([day < 120, day < 290], [0, 0.8], 0.2))
    first = pm.DiscreteUniform("first", 0, 399, initval=100)
    second = pm.DiscreteUniform("second", first, 399, initval=300)
    level = pm.Normal("level", shape=3)
    mean = pt.switch(day < first, level[0], pt.switch(day < second, level[1], level[2]))
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)


def missing_counts():
    """A regression on a count that is missing in a fifth of 500 rows."""
    rng = np.random.default_rng(0)
    count = rng.poisson(4, 500)
    known = np.ma.masked_array(count, rng.random(500) < 0.2)
    whole = pm.Poisson("count", pm.Gamma("rate", 2, 0.5), observed=known)
    mean = pm.Normal("a") + pm.Normal("b") * whole
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(0.4 * count))


CONTINUOUS = schools, exam, frailty, returns, genes
CONTINUOUS += regimes, epidemic, advertising, questionnaire, boundary
DISCRETE = diagnoses, captures, two_changes, missing_counts
SLOW = {build.__name__: build for build in CONTINUOUS + DISCRETE}
