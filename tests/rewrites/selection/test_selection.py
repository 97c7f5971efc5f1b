"""Spike and slab, against the enumeration of all models."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from scipy import integrate, special, stats
from support import (
    FORK,
    Z_LIMIT,
    assert_law,
    assert_mean,
    fill_caches,
    native,
    stored,
    through_pymc,
)

import pymc_zigzag as zz
from pymc_zigzag.maps.marginal import transformed
from pymc_zigzag.tuning import adaptation
from pymc_zigzag.tuning.adaptation import Adaptation

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 5)) + RNG.normal(size=(40, 1))
# Effects so weak that every indicator is in doubt, and has a Monte Carlo error.
Y = X @ [0.2, 0.15, 0, 0, -0.2] + RNG.normal(size=40)
SETS = np.array(list(itertools.product([0, 1], repeat=5)))
slow = pytest.mark.slow


def evidence(slab, noise=1.0):
    covariances = (slab**2 * (X * s) @ X.T + noise**2 * np.eye(len(Y)) for s in SETS)
    return np.array([stats.multivariate_normal.logpdf(Y, cov=cov) for cov in covariances])


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"predictor": list("abcde")}) as model:
        included = pm.Bernoulli("included", pm.Beta("share", 1, 2), dims="predictor")
        effect = pm.Deterministic("effect", pm.Normal("b", 0, 0.5, dims="predictor") * included)
        pm.Normal("y", X @ effect, observed=Y)
    return model


@pytest.fixture(scope="module")
def idata(model):
    return native(3000, model=model, sticky=True, skeleton=True)


@pytest.fixture(scope="module")
def weight():
    size = SETS.sum(axis=1)
    return special.softmax(evidence(0.5) + special.betaln(1 + size, 7 - size))


def test_a_learnt_share(idata, weight):
    posterior = idata.posterior
    for k in range(5):
        assert_mean(posterior["included"][..., k], weight @ SETS[:, k])
    assert_mean(posterior["share"], weight @ (1 + SETS.sum(axis=1)) / 8)
    np.testing.assert_array_equal(posterior["effect"] != 0, posterior["included"])
    out = posterior["b"].values[posterior["included"].values == 0]
    assert stats.kstest(out, stats.norm(0, 0.5).cdf).pvalue > 1e-4


def test_the_path_gives_inclusion_probabilities(idata, model, weight, tmp_path):
    idata.to_netcdf(tmp_path / "run.nc")
    path = zz.Skeleton.from_idata(az.from_netcdf(tmp_path / "run.nc"))
    assert idata.skeleton.attrs["format_version"] == 3
    assert (abs(path.mean()["included"] - weight @ SETS) < Z_LIMIT * path.mcse()["included"]).all()
    effect = zz.Skeleton.from_idata(idata, model=model, var_names="effect").mean()["effect"]
    np.testing.assert_allclose(effect, path.mean()["b"])

    for source, means in ((path, path.mean()), (idata, idata.posterior.mean(("chain", "draw")))):
        ax = zz.plot_inclusion(source, max_rows=3)
        expected = means["included"].to_series().nlargest(3)
        np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)
        assert ax.get_yticklabels()[0].get_text() == f"included[{expected.index[0]}]"
    plt.close("all")
    with pytest.raises(ValueError, match="'included'"):
        zz.plot_inclusion(idata, "share")


@slow
def test_the_step_makes_the_same_draws_and_the_same_path(model):
    run = {"draws": 300, "tune": 300, "chains": 2}
    with model:
        fill_caches(sticky=True)
        ours = native(sticky=True, skeleton=True, **run)
        step = through_pymc(step=zz.ZigZag(sticky=True, skeleton=True), cores=2, mp_ctx=FORK, **run)
    for name, values in stored(ours).items():
        np.testing.assert_allclose(step.posterior[name], values)
    np.testing.assert_allclose(
        *(zz.Skeleton.from_idata(r).mean()["included"] for r in (ours, step))
    )


@slow
def test_a_learnt_slab_and_a_probability_for_each_coefficient():
    odds = np.array([1.0, -1, 0, 2, -2])
    with pm.Model():
        b = pm.Normal("b", 0, pm.LogNormal("slab", -1, 0.7), shape=5)
        pm.Normal("y", (X * pm.Bernoulli("included", logit_p=odds)) @ b, observed=Y)
        posterior = native(sticky=True).posterior
    grid = np.linspace(-5, 3, 41)
    logs = [evidence(np.exp(h)) + stats.norm.logpdf(h, -1, 0.7) + SETS @ odds for h in grid]
    weight = special.softmax(logs)
    for k in range(5):
        assert_mean(posterior["included"][..., k], weight.sum(axis=0) @ SETS[:, k])
    assert_mean(np.log(posterior["slab"]), weight.sum(axis=1) @ grid)


SLABS = {
    "laplace": (lambda: pm.Laplace("b", 0, 1), stats.laplace()),
    "half-normal": (lambda: pm.HalfNormal("b"), stats.halfnorm()),
    "uniform": (lambda: pm.Uniform("b", -1, 2), stats.uniform(-1, 3)),
    "negative": (lambda: pm.Uniform("b", -2, 0), stats.uniform(-2, 2)),
    "truncated": (
        lambda: pm.Truncated("b", pm.Logistic.dist(), lower=-50, upper=50),
        stats.logistic(),
    ),
}


@slow
@pytest.mark.parametrize("kind", SLABS)
def test_any_slab_with_a_density_at_zero(kind):
    build, law = SLABS[kind]
    with pm.Model():
        pm.Poisson("y", np.e ** (pm.Bernoulli("included", 0.4) * build()), observed=[2, 3])
        posterior = native(sticky=True).posterior

    def inside(power):
        def density(b):
            return b**power * law.pdf(b) * stats.poisson.pmf([2, 3], np.exp(b)).prod()

        return 0.4 * integrate.quad(density, -15, 5, points=[-2, -1, 0, 2])[0]

    outside = 0.6 * stats.poisson.pmf([2, 3], 1).prod()
    assert_mean(posterior["included"], inside(0) / (inside(0) + outside))
    assert_mean(posterior["b"], (inside(1) + outside * law.mean()) / (inside(0) + outside))


@slow
def test_beside_another_step_with_one_coefficient_always_in():
    with pm.Model():
        included = pm.Bernoulli("included", [1.0, 0.2])
        effect = included * pm.Normal("b", pm.Bernoulli("shift", 0.3), shape=2)
        pm.Normal("y", 1e-9 * effect.sum(), observed=0.0)
        posterior = through_pymc(4000, zz.ZigZag(sticky=True)).posterior
    assert posterior["included"][..., 0].all()
    assert_mean(posterior["included"][..., 1], 0.2)
    assert_mean(posterior["shift"], 0.3)
    assert_law(posterior["b"][..., 1] - posterior["shift"], stats.norm)


def test_a_clear_effect_with_a_low_prior_comes_and_goes_at_a_gate():
    """At zero it would change about once in 10,000 draws."""
    y = np.array([5.0, -5.0, 0.5])
    factor = stats.norm.pdf(y, 0, np.sqrt(10)) / stats.norm.pdf(y)
    prior = 1 / (1 + factor)  # So that each is in half of the time.
    with pm.Model():
        effect = pm.Bernoulli("included", prior) * pm.Normal("b", 0, 3, shape=3)
        pm.Normal("y", effect, observed=y)
        idata = native(2000, sticky=True, skeleton=True)
    path, inside = zz.Skeleton.from_idata(idata), idata.posterior["included"]
    for k in range(3):
        assert_mean(inside[..., k], 0.5)
        assert_mean(inside[..., k] * idata.posterior["b"][..., k], 0.45 * y[k])
    for name, truth in (("included", 0.5), ("b", 0.45 * y)):
        assert (abs(path.mean()[name] - truth) < Z_LIMIT * path.mcse()[name]).all()
    time, position, velocity = path.events(0, 200)
    between = path.position((time.values[:-1] + time.values[1:]) / 2, chain=0)
    for name in ("included", "b"):
        ahead = position[name].values[:-1] + velocity[name].values[:-1] * np.diff(time)[:, None] / 2
        np.testing.assert_allclose(between[name], ahead, atol=1e-6)


def test_a_coefficient_that_sticks_gets_no_marginal_transform(model, monkeypatch):
    found, fit = [], Adaptation.marginals

    def spy(own, *window):
        found.append(np.intersect1d(transformed(marginals := fit(own, *window)), own.sticky))
        return marginals

    savings = itertools.count(0, -1)  # Whatever is tried last seems the best.
    monkeypatch.setattr(adaptation, "work", lambda *_: (next(savings), 0))
    monkeypatch.setattr(Adaptation, "marginals", spy)
    native(10, chains=1, model=model, sticky=True)
    assert found
    assert not np.concatenate(found).size


def test_the_path_opens_when_the_cap_takes_draws_at_a_gate(model):
    idata = native(1000, tune=50, model=model, sticky=True, skeleton=True, max_grad=2)
    assert idata.sample_stats["reached_max_grad"].any()
    share = zz.Skeleton.from_idata(idata).mean()["included"]
    assert ((share > 0) & (share < 1)).all()


@slow
@pytest.mark.parametrize("size", [abs, lambda b: b**2 / 3], ids=["abs", "square"])
def test_a_coefficient_with_a_mode_on_each_side(size):
    with pm.Model():
        pm.Normal("y", size(pm.Bernoulli("included", 0.05) * pm.Normal("b", 0, 3)), observed=3.0)
        posterior = native(20_000, sticky=True).posterior
    grid = np.linspace(-20, 20, 40_001)
    inside = 0.05 * np.trapezoid(stats.norm.pdf(grid, 0, 3) * stats.norm.pdf(3 - size(grid)), grid)
    assert_mean(posterior["included"], inside / (inside + 0.95 * stats.norm.pdf(3)))
    assert_mean(posterior["b"] > 0, 0.5)


@slow
@pytest.mark.parametrize("on_the_left", [False, True])
def test_more_predictors_than_rows_with_a_learnt_noise(on_the_left):
    """All together would fit the noise. Sets of more than three have next to no weight."""
    rng, count = np.random.default_rng(0), 45
    x = rng.normal(size=(25, count))
    y = x[:, :2] @ [1.5, 0.6] + rng.normal(size=25)
    with pm.Model():
        effect = pm.Bernoulli("included", 0.002, shape=count) * pm.Normal("b", shape=count)
        mean = effect @ pm.Data("x", x).T if on_the_left else x @ effect
        pm.Normal("y", mean, pm.LogNormal("noise", 0, 0.5), observed=y)
        posterior = native(sticky=True).posterior
    sets = [s for size in range(4) for s in itertools.combinations(range(count), size)]
    grid, logs = np.linspace(-1.5, 1.5, 61), []
    for chosen in sets:
        axes, lengths, _ = np.linalg.svd(x[:, chosen])
        variance = np.pad(lengths**2, (0, 25 - len(chosen))) + np.exp(2 * grid)[:, None]
        fit = -0.5 * np.sum(np.log(variance) + (y @ axes) ** 2 / variance, axis=1)
        logs.append(fit - 2 * grid**2 + len(chosen) * special.logit(0.002))
    weight = special.softmax(logs)
    assert_mean(posterior["included"][..., 1], weight.sum(axis=1) @ [1 in s for s in sets])
    assert_mean(posterior["included"].sum(axis=-1), weight.sum(axis=1) @ [len(s) for s in sets])
    assert_mean(np.log(posterior["noise"]), weight.sum(axis=0) @ grid)


def flag(**shape):
    return pm.Bernoulli("flag", 0.5, **shape)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda: (f := flag()) * pm.Normal("b") + f, "'flag' has another use"),
        (lambda: flag() * (b := pm.Normal("b")) + b, "'b' has another use"),
        (lambda: flag(shape=3)[:, None] * pm.Normal("b", shape=3), "entry by entry"),
        (lambda: flag() * pm.Normal("b", shape=3), "differ in shape"),
        (lambda: flag() * pm.Gamma("b", 2, 1), "'b' to have a finite density"),
        (lambda: flag(shape=2) * pm.MvNormal("b", 0, np.eye(2)), "'b' to be independent"),
        (lambda: flag() * pm.Flat("b"), "'b' from its prior"),
        (lambda: pm.Bernoulli("flag", 0.0) * pm.Normal("b"), "'flag' has a probability of 0"),
        (lambda: flag() + pm.Normal("b"), "no product.*'flag', 'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_stick_is_refused_by_name(mean, message):
    with pm.Model():
        pm.Normal("y", mean().sum(), observed=1.0)
        with pytest.raises(ValueError, match=message):
            zz.ZigZag(sticky=True)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "adjusted"},
        {"bound": zz.GradientBound(1)},
        {"excess_rate": 1},
        {"precondition": "transport"},
    ],
    ids=str,
)
def test_options_that_cannot_hold_with_it(model, option):
    with pytest.raises(ValueError, match=f"`sticky`.*{next(iter(option))}"):
        zz.sample(model=model, sticky=True, **option)


def test_sample_suggests_it_for_many_indicators(said):
    with pm.Model():
        effects = pm.Bernoulli("included", 0.5, shape=20) * pm.Normal("b", shape=20)
        pm.Normal("y", effects.sum(), observed=1.0)
        native(5, tune=5, chains=1)
    assert "`sticky=True` is far faster" in said()[0]
