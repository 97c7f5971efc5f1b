"""Discrete unknowns: what is read of them, their laws, and their place among PyMC's steps."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats
from support import FORK, QUIET, assert_law, assert_mean, native, stored, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.graph.logp import logp_of
from pymc_zigzag.rewrites.discrete import source
from pymc_zigzag.rewrites.discrete.factors import Factors
from pymc_zigzag.rewrites.discrete.sums import Windows

slow = pytest.mark.slow
RUN = {"tune": 500, "chains": 2}
SEEN = np.random.default_rng(0).poisson(4, 20)


def factors_of(model):
    point = model.initial_point(0)
    given = {value: point[value.name] for value in model.value_vars}
    return Factors(logp_of(model), model.discrete_value_vars, given)


def sets_of(factors):
    return {tuple(np.flatnonzero(row)) for row in factors.seen.toarray()}


def thinned_counts(**start):
    """Those not seen are Poisson whatever was seen, and the rate is a Gamma."""
    with pm.Model() as model:
        number = pm.Poisson("number", pm.Gamma("rate", 2, 0.2), shape=20, **start)
        pm.Deterministic("total", number.sum())
        pm.Binomial("y", number, 0.4, observed=SEEN)
    return model, stats.gamma(2 + SEEN.sum(), scale=1 / (0.2 + 20 * 0.4))


def switch_model():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.3)
        pm.Normal("x", 1.5 * k, 1 + k)
    return model


def assert_switch(posterior):
    assert_mean(posterior["k"], 0.3, min_ess=200)
    assert_mean(posterior["k"] * posterior["x"], 0.45, min_ess=200)


def test_a_hidden_chain_is_read_as_pairs_of_neighbours():
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=4)
        pm.Potential(
            "steps", pm.logp(pm.Categorical.dist(pm.Dirichlet("p", np.ones((3, 3)))[z[:-1]]), z[1:])
        )
        pm.ZeroInflatedPoisson(
            "y", 0.5, pm.Exponential("rate", 1, shape=3)[z], observed=[0, 1, 2, 3]
        )
    factors = factors_of(model)
    assert sets_of(factors) == {(0,), (1,), (2,), (3,), (0, 1), (1, 2), (2, 3)}
    assert (factors.low.tolist(), factors.high.tolist()) == ([0] * 4, [2] * 4)


def test_a_sparse_matrix_and_the_likelihood_narrow_what_is_read():
    with pm.Model() as model:
        z = pm.Poisson("z", pm.Exponential("rate", 1), shape=3, initval=[9, 9, 9])
        pm.Binomial("seen", z, 0.5, observed=[4, 0, 7])
        pm.Normal("y", np.array([[1.0, 0, 2], [0, 3, 0]]) @ z, observed=[20, 5])
    factors = factors_of(model)
    assert sets_of(factors) == {(0,), (1,), (2,), (0, 2)}
    assert factors.low.tolist() == [4, 0, 7]


def test_a_check_that_fails_in_an_untaken_branch_is_no_wall():
    with pm.Model():
        k, x = pm.Bernoulli("k", 0.5, initval=1), pm.Normal("x")
        pm.Potential("y", pt.switch(k, pm.logp(pm.Normal.dist(x, 1.0 * k), 0.0), -1.0))
        posterior = native(2000, **RUN).posterior
    odds = stats.norm(0, np.sqrt(2)).pdf(0) * np.e
    assert_mean(posterior["k"], odds / (1 + odds))


@pytest.mark.parametrize("width", [None, pytest.param(3, marks=slow)], ids=["fitted", "narrow"])
def test_no_tail_of_a_count_is_cut_off(width, monkeypatch, said):
    """The start has no density, and a window of three holds under half of the mass."""
    model, rate = thinned_counts(initval=np.zeros(20, int))
    if width:
        windows = Windows(SEEN + 4.0, np.full(20, float(width)))
        monkeypatch.setattr(source.DiscreteSource, "_windows", lambda *_: windows)
    with model:
        posterior = native(6000, **RUN).posterior
    assert "ZigZag sums out 'number'." in said()
    assert_law(posterior["rate"], rate)
    assert_mean(posterior["total"], SEEN.sum() + 20 * 0.6 * rate.mean())
    missed = stats.nbinom(rate.args[0], 1 / (1 + 0.6 * rate.kwds["scale"]))
    assert_mean(((posterior["number"] - SEEN) > 12).mean("number_dim_0"), missed.sf(12))


@slow
def test_a_case_with_no_density_leaves_the_gradient_whole(said):
    """A site with a sighting is occupied. With a flat prior, the share is a mixture of Betas."""
    y = np.repeat([1, 0], [12, 18])
    with pm.Model():
        present = pm.Bernoulli("present", pm.Uniform("share"), shape=30)
        pm.Bernoulli("y", present * pm.Uniform("seen", 0.5, 0.5 + 1e-6), observed=y)
        idata = native(2000, **RUN)
    grid = np.linspace(0, 1, 2001)
    weight = special.softmax(stats.binom(30, grid / 2).logpmf(12))
    assert_mean(idata.posterior["share"], weight @ grid)
    assert (idata.posterior["present"][..., :12] == 1).all()
    assert not idata.sample_stats["adjusted"].any()


@slow
def test_imputed_values_keep_their_names_and_the_pointwise_likelihood():
    known = np.ma.masked_array([0, 1, 1, 0, 1], [0, 0, 1, 1, 0])
    y = np.array([0.1, 1.2, 0.9, -0.3, 0.7])
    with pm.Model(coords={"row": list("abcde")}) as model:
        smokes = pm.Bernoulli("smokes", pm.Beta("share", 1, 1), observed=known, dims="row")
        pm.Normal("y", smokes, 0.5, observed=y, dims="row")
        idata = native(
            2000, **RUN, idata_kwargs={"log_likelihood": True}, discard_tuned_samples=False
        )
    whole = idata.posterior["smokes"]
    assert whole.dims[-1] == "row"
    assert set(np.unique(idata.warmup_posterior["smokes"][..., 2])) == {0, 1}
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm(whole, 0.5).logpdf(y))
    first, second = np.indices((2, 2))
    weight = special.beta(3 + first + second, 4 - first - second)
    weight *= stats.norm(first, 0.5).pdf(0.9) * stats.norm(second, 0.5).pdf(-0.3)
    assert_mean(whole[..., 2], np.sum(weight * first) / weight.sum())
    assert model["smokes_unobserved"].dtype == idata.posterior["smokes_unobserved"].dtype


@slow
@pytest.mark.parametrize("holds", [False, True])
def test_a_hierarchy_beside_them_keeps_its_transport(holds, monkeypatch, caplog):
    """Centred effects with no data of their own have a funnel, whose scale keeps its prior."""
    if holds:
        monkeypatch.setattr(source, "choose_sums", lambda *_: [])
    caplog.set_level("INFO", "pymc")
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.LogNormal("tau", 0, 1.5), shape=30)
        k = pm.Bernoulli("k", 0.3, shape=5)
        pm.Normal("x", effects[:5] + k, 1)
        posterior = native(2000, **RUN).posterior
    assert "through a transport" in caplog.text
    assert_law(np.log(posterior["tau"]), stats.norm(0, 1.5), min_ess=200)
    assert_mean(posterior["k"][..., 0], 0.3, min_ess=200)


@slow
@pytest.mark.parametrize("spelling", ["slices", "python"])
def test_what_cannot_be_read_takes_steps(spelling, said):
    y = np.repeat([0.0, 1.5], 5) + np.random.default_rng(0).normal(size=10)
    with pm.Model():
        k, x = pm.DiscreteUniform("k", 1, 9), pm.Normal("x")
        if spelling == "slices":
            pm.Potential(
                "y",
                -0.5 * (pt.as_tensor(y)[:k] ** 2).sum()
                - 0.5 * ((pt.as_tensor(y)[k:] - x) ** 2).sum(),
            )
        else:
            later = wrap_py([pt.lscalar], [pt.dvector])(lambda k: 1.0 * (np.arange(10) >= k))
            pm.Normal("y", x * later(k), observed=y)
        posterior = native(1500, **RUN).posterior
    masks = np.arange(10) >= np.arange(1, 10)[:, None]
    logps = [stats.multivariate_normal(cov=np.eye(10) + np.outer(m, m)).logpdf(y) for m in masks]
    assert_mean(posterior["k"], special.softmax(logps) @ np.arange(1, 10), min_ess=200)
    assert "ZigZag takes Metropolis steps for 'k'." in said()


@slow
def test_a_wrong_reading_is_found_and_mended(monkeypatch, said):
    honest = Factors.__init__

    def careless(self, logp, unknowns, given, is_whole=False):
        honest(self, logp if is_whole else logp + unknowns[0], unknowns, given, is_whole)

    monkeypatch.setattr(Factors, "__init__", careless)
    with switch_model():
        assert_switch(native(2000, **RUN).posterior)
    assert any("its reading of 'k'" in line for line in said())


@slow
def test_warm_up_gives_up_a_sum_that_costs_more_than_it_saves(monkeypatch, said):
    monkeypatch.setattr(source, "_COST_OF_COMPILING", 1.0)
    y = np.random.default_rng(0).normal(size=200) + np.repeat([0, 4], 100)
    with pm.Model():
        level = pt.switch(pm.DiscreteUniform("k", 1, 199) > np.arange(200), 0, pm.Flat("x"))
        pm.StudentT("y", 1e6, mu=level, sigma=1, observed=y)
        posterior = native(2000, **RUN).posterior
    assert any("goes on with Metropolis steps for 'k'" in line for line in said())
    count = 200 - np.arange(1, 200)
    means = np.cumsum(y[::-1])[count - 1] / count
    assert_mean(posterior["x"], special.softmax(count * means**2 / 2 - np.log(count) / 2) @ means)


@slow
def test_entries_that_must_agree_move_together(monkeypatch):
    monkeypatch.setattr(source, "choose_sums", lambda *_: [])
    with switch_model() as model:
        pm.Potential("same", pt.log(pt.eq(pm.Bernoulli("copy", 0.5), model["k"])))
        assert_switch(native(3000, **RUN).posterior)


@slow
def test_one_change_point_is_summed_out_given_another(said):
    t, y = np.arange(60), np.random.default_rng(0).normal(np.repeat([0, 1.2, 0], 20))
    with pm.Model():
        first = pm.DiscreteUniform("first", 0, 59, initval=10)
        second = pm.DiscreteUniform("second", first, 59, initval=50)
        pm.Normal("y", pm.Normal("rise") * ((t >= first) & (t < second)), observed=y)
        posterior = native(3000, **RUN).posterior
    assert "ZigZag sums out 'first' and takes Metropolis steps for 'second'." in said()
    a, b = np.triu_indices(60)
    total, precision = np.append(0, np.cumsum(y))[[b, a]].T @ [1, -1], 1 + b - a
    weight = special.softmax(total**2 / precision / 2 - np.log(precision) / 2 - np.log(60 - a))
    for name, values in (("first", a), ("second", b), ("rise", total / precision)):
        assert_mean(posterior[name], weight @ values, min_ess=200)


def test_a_deterministic_may_have_no_value_at_zero():
    with pm.Model():
        year = pm.DiscreteUniform("year", 1990, 1992)
        pm.Deterministic("chosen", pm.Normal("x", [0, 1, 2])[year - 1990])
        assert_mean(native(1000, **RUN).posterior["chosen"], 1.0)


@slow
def test_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), switch_model():
        assert_switch(native(2000, **RUN).posterior)


@slow
def test_workers_and_a_checkpoint_give_the_same_draws(tmp_path):
    with thinned_counts(initval=SEEN + 1)[0], ProcessPoolExecutor(1, get_context("spawn")) as pool:
        here = native(60, tune=200, chains=2)
        native(25, tune=200, chains=2, executor=pool, checkpoint=tmp_path / "run")
        there = zz.resume(tmp_path / "run", 35, progressbar=False, compute_convergence_checks=False)
    np.testing.assert_equal(there.posterior["number"].values, here.posterior["number"].values)


@pytest.mark.parametrize("means", [[-3.0, 0, 3], [3.0, -3, 0]], ids=str)
def test_labels_that_take_steps_follow_the_initial_values(means, said):
    rng = np.random.default_rng(1)
    y = rng.normal(3 * np.repeat(np.arange(12) % 3, 10) - 3)
    with pm.Model():
        state = pm.Categorical("state", np.ones(3) / 3, shape=len(y))
        pm.Potential("persistence", 2.0 * pt.eq(state[1:], state[:-1]).sum())
        pm.Normal("y", pm.Normal("mean", 0, 10, shape=3)[state], pm.HalfNormal("sd"), observed=y)
        found = native(50, chains=6, initvals={"mean": np.array(means)}).posterior["mean"]
    assert "ZigZag takes Metropolis steps for 'state'." in said()
    assert (found.mean("draw").values.argsort() == np.argsort(means)).all()


def test_a_start_out_of_range_is_left():
    with switch_model():
        assert_switch(native(1000, **RUN, initvals={"k": 5}).posterior)


def test_an_index_out_of_range_is_named():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", shape=3)[pm.DiscreteUniform("code", 1, 3)], observed=0.0)
        with pytest.raises(IndexError, match=r"'code'.*subtract 1"):
            native(100, **RUN)


@pytest.mark.parametrize("holds", [False, True])
def test_a_resumed_run_is_one_longer_run(holds, monkeypatch):
    if holds:
        monkeypatch.setattr(source, "choose_sums", lambda *_: [])
    with thinned_counts(initval=SEEN + 1)[0]:
        whole = native(60, tune=200, chains=2)
        parts = zz.resume(
            native(25, tune=200, chains=2), 35, progressbar=False, compute_convergence_checks=False
        )
    np.testing.assert_equal(stored(parts), stored(whole))


@slow
def test_a_variable_that_another_step_was_given_stays_with_it():
    with switch_model() as model:
        step = zz.ZigZag()
        assert len(step.vars) == 2
        idata = through_pymc(
            3000, [step, pm.BinaryGibbsMetropolis([model["k"]])], **RUN, cores=2, mp_ctx=FORK
        )
    assert [variable.name for variable in step.vars] == ["x"]
    assert_switch(idata.posterior)


@slow
def test_the_unknowns_follow_another_step():
    with switch_model() as model:
        other = pm.Normal("other", model["k"])
        idata = through_pymc(3000, [zz.ZigZag([model["x"], model["k"]]), pm.Slice([other])], **RUN)
    assert_switch(idata.posterior)
    assert_mean(idata.posterior["other"] * idata.posterior["k"], 0.3, min_ess=200)


@slow
def test_as_default_takes_them_unless_their_step_has_arguments(said):
    with thinned_counts(initval=SEEN + 1)[0], zz.as_default():
        assert "accept" not in pm.sample(20, tune=20, **QUIET).sample_stats
        assert "accept" in pm.sample(20, tune=20, metropolis={"scaling": 2}, **QUIET).sample_stats


@slow
def test_new_data_are_read_again_between_runs_and_within_one():
    with pm.Model():
        site = pm.Data("site", np.array([0, 1]))
        k = pm.Bernoulli("k", 0.5, shape=2)
        pm.Normal("y", k[site] + k[0] + 1e-6 * pm.Normal("x"), observed=[2.0, 0.0])
        step = zz.ZigZag()
        pm.set_data({"site": np.array([1, 1])})
        between = through_pymc(1500, step, **RUN).posterior["k"]

        def change(trace, draw):
            pm.set_data({"site": np.array([1, 1] if draw.draw_idx < 100 else [1, 0])})

        within = through_pymc(1500, step, tune=500, chains=1, callback=change).posterior["k"]
    first, second = np.indices((2, 2))
    for draws, other in ((between, first + second), (within, 2 * first)):
        weight = special.softmax(-((first + second - 2) ** 2 + other**2) / 2)
        assert_mean(draws[..., 0], np.sum(weight * first), min_ess=200)


@slow
def test_the_path_of_the_rest_is_kept_beside_held_unknowns(monkeypatch):
    monkeypatch.setattr(source, "choose_sums", lambda *_: [])
    with switch_model():
        idata = native(4000, **RUN, skeleton=True)
    error = float(np.squeeze(az.mcse(idata.posterior["x"].values)))
    assert float(zz.Skeleton.from_idata(idata).mean()["x"].mean()) == pytest.approx(
        0.45, abs=4.5 * error
    )


@slow
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_variables_with_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(4), "kind": range(3)}):
        p = pmd.as_xtensor(np.array([0.2, 0.3, 0.5]), dims=("kind",))
        label = pmd.Categorical("label", p=p, core_dims="kind", dims=("row",))
        pmd.Normal("x", 1.0 * label)
        posterior = native(2000, **RUN).posterior
    assert posterior["label"].dims[-1] == "row"
    assert_mean(posterior["x"][..., 0], 1.3)
