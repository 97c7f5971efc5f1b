"""Shears: the map and its gradient, what warm-up finds, and the draws and paths through them."""

import numpy as np
import pymc as pm
import pytest
from pymc_zigzag.tuning.shears import fit_shears
from scipy import stats
from support import Z_LIMIT, assert_law, assert_mean, chain_runner, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.base.compat import group
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.model.layout import Block, Layout
from pymc_zigzag.process import shear
from pymc_zigzag.process.adjusted import Adjusted
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.foreign import Callback, Foreign, Random
from pymc_zigzag.skeleton import stored
from pymc_zigzag.skeleton.paths import IDENTITY, Departure
from pymc_zigzag.tuning.work import best_whitening, work

SIZE, WIDTH = 4, 0.3


def random_bends(rng):
    """A whitening with marginal transforms, and with shears that feed back on each other."""
    pairs = [rng.permutation(SIZE)[:2] for _ in range(9)]
    numbers = rng.normal(0, 0.4, (len(pairs), shear.NO_SHEARS.shape[1] - 2))
    numbers[:, 1] = np.exp(numbers[:, 1])
    linear = best_whitening(*rng.normal(size=(2, 8, SIZE)), "dense")
    return linear._replace(
        marginals=rng.uniform(0.2, 0.6, (4, SIZE)), shears=np.hstack([pairs, numbers])
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_inverse_the_jacobian_and_the_gradient(seed):
    rng, step = np.random.default_rng(seed), 1e-6
    bends, (y, slope) = random_bends(rng), rng.normal(size=(2, SIZE))
    back, gradient, log_jacobian = bends.unbend(bends.bend(y.copy()), slope)
    np.testing.assert_allclose(back, y, atol=1e-9)

    ahead, behind = (bends.bend(y + h * np.eye(SIZE)) for h in (step, -step))
    assert np.linalg.det((ahead - behind) / (2 * step)) == pytest.approx(np.exp(log_jacobian), 1e-5)
    high, low = (x @ slope - bends.unbend(x, np.zeros_like(x))[2] for x in (ahead, behind))
    np.testing.assert_allclose(gradient, (high - low) / (2 * step), rtol=1e-5, atol=1e-6)


def test_compiled_code_maps_as_python_does():
    rng, engine = np.random.default_rng(1), Engine(SIZE)
    model = Callback(lambda x: np.r_[-x @ x / 2, -x], SIZE, SIZE + 1)
    engine.link(Foreign.of(model), 1e-16, Random.of(rng))
    engine.place(rng.normal(size=SIZE))
    engine.whiten(random_bends(rng))
    engine.anchor.z[:] = rng.normal(size=SIZE)
    engine.reevaluate()
    x = engine.whitening.position(engine.anchor.z)
    _, gradient, log_jacobian = engine.whitening.unbend(x, x)
    np.testing.assert_allclose(engine.anchor.x, x)
    np.testing.assert_allclose(engine.anchor.gradient, engine.whitening.transpose(gradient))
    assert engine.anchor.potential == pytest.approx(x @ x / 2 - log_jacobian)


def test_stored_shears_come_back_and_impossible_ones_are_refused():
    whitening = random_bends(np.random.default_rng(1))
    layout = Layout((Block("x", "x", (SIZE,), "float64", ""),))

    def restored(shears):
        departure = Departure(whitening._replace(shears=shears), np.ones(SIZE), IDENTITY, None)
        return stored.unpack_departure(stored.pack_departure(departure), layout).whitening.shears

    np.testing.assert_equal(restored(whitening.shears), whitening.shears)
    for column, value in ((0, SIZE), (1, -1), (1, 0.5), (0, whitening.shears[0, 1]), (3, 0.0)):
        damaged = whitening.shears.copy()
        damaged[0, column] = value
        with pytest.raises(ValueError, match="damaged"):
            restored(damaged)


def fitted(x, gradient, allowed=True):
    return fit_shears(best_whitening(x, gradient, "dense"), x, gradient, np.ones(6, bool) & allowed)


def test_a_ridge_is_found_among_other_coordinates_and_straightened():
    x = np.random.default_rng(1).normal(size=(600, 6))
    gradient = x.copy()
    gradient[:, 4] /= WIDTH
    gradient[:, 1] -= 2 * x[:, 1] * gradient[:, 4]
    x[:, 4] = WIDTH * x[:, 4] + x[:, 1] ** 2
    shears = fitted(x, gradient).shears
    assert shears[-1, :2].tolist() == [4, 1]
    after = work(*shear.invert(shears, x, gradient), "dense")[0]
    assert after < work(x, gradient, "dense")[0] / 3
    assert fitted(x, gradient, allowed=np.arange(6) != 1) is None


def test_a_gaussian_and_a_funnel_get_no_shears():
    z = np.random.default_rng(1).normal(size=(600, 6))
    assert fitted(z, z) is None
    spread = np.exp(z[:, :1])
    pull = z[:, 0] + 5 - np.sum(z[:, 1:] ** 2, axis=1)
    funnel = np.c_[z[:, 0], z[:, 1:] * spread], np.c_[pull, z[:, 1:] / spread]
    assert fitted(*funnel) is None


def ridge(a):
    return np.log(np.cosh(2 * a))


RIDGE_MEAN = stats.norm.expect(ridge, lb=-10, ub=10)


def banana():
    pm.Normal("b", ridge(pm.Normal("a")), WIDTH)


def assert_banana(idata):
    a, b = idata.posterior["a"], idata.posterior["b"]
    assert_law(a, stats.norm())
    assert_law(b - ridge(a), stats.norm(0, WIDTH))
    assert_mean(b, RIDGE_MEAN)


def assert_path_of_banana(idata):
    path = zz.Skeleton.from_idata(idata)
    assert abs(path.mean()["b"] - RIDGE_MEAN) < Z_LIMIT * path.mcse()["b"]
    assert path.mcse()["b"] < 0.05


@pytest.fixture
def sheared(monkeypatch):
    """Whether each chain ended warm-up with shears."""
    found, own = [], Chain.end_warmup

    def spy(chain):
        own(chain)
        found.append(len(chain.engine.whitening.shears) > 0)

    monkeypatch.setattr(Chain, "end_warmup", spy)
    return found


def test_draws_and_path_along_a_ridge(sheared):
    with pm.Model():
        banana()
        idata = native()
    assert all(sheared)
    assert group(idata, "skeleton").attrs["format_version"] == 4
    assert_banana(idata)
    assert_path_of_banana(idata)


@pytest.mark.slow
def test_in_workers_and_beside_another_step():
    with pm.Model():
        banana()
        pm.Normal("c", pm.Bernoulli("k", 0.3), 2)
        idata = through_pymc(3000, zz.ZigZag(skeleton=True), 1000, cores=2)
    records = idata.sample_stats["skeleton"].values[:, 0].ravel()
    assert all(record.startswith(b"BA") for record in records)  # The base64 of format 4.
    assert_banana(idata)
    assert_path_of_banana(idata)
    assert_mean(idata.posterior["c"], 0.3)


@pytest.mark.slow
def test_on_top_of_a_transport(sheared):
    with pm.Model():
        banana()
        pm.Normal("effects", 0, pm.LogNormal("tau"), shape=5)
        idata = native(precondition="transport")
    assert all(sheared)
    assert_banana(idata)
    assert_path_of_banana(idata)
    assert_law(idata.posterior["tau"], stats.lognorm(1))


def test_a_stated_whitening_gets_no_shears(sheared):
    with pm.Model() as model:
        banana()
    chain_runner(model, precondition="dense")(np.random.default_rng(1), 600, 1)
    assert sheared == [False]


def test_beneath_the_adjusted_method(sheared, monkeypatch):
    """A long step across the bend can pass for a jump, after which no shear would be fitted."""
    monkeypatch.setattr(Adjusted, "has_met_walls", lambda _: False)
    with pm.Model():
        banana()
        idata = native(method="adjusted")
    assert all(sheared)
    assert_banana(idata)
