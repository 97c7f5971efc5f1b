"""The moves between regions keep the posterior, and the skeleton records them."""

import copy

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import Z_LIMIT, assert_replicates, gaussians, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.chain.sources import compile_source
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.state import Draws
from pymc_zigzag.regions import jumps
from pymc_zigzag.regions.chart import Chart
from pymc_zigzag.regions.parts import Part

LEFT, RIGHT, WEIGHT = stats.gumbel_r(-4, 0.4), stats.logistic(3, 0.9), 0.25


@pytest.fixture(scope="module")
def chain():
    """Its two regions differ in weight, width and shape."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        left = pm.logp(pm.Gumbel.dist(-4, 0.4), x).sum() + np.log(WEIGHT)
        right = pm.logp(pm.Logistic.dist(3, 0.9), x).sum() + np.log(1 - WEIGHT)
        pm.Potential("both", pt.logaddexp(left, right))
    point = model.initial_point(0)
    source = compile_source(model, model.value_vars, point, Options())
    chain = Chain(source, point, np.random.default_rng(0), 500)
    chain.fill(Draws.empty(500, 2), tuning=True)
    chain.end_warmup()
    for candidate in chain.candidates():  # Parts that overlap give the first move work to do.
        laws = [law._replace(scale=6 * law.scale) for law in candidate.part.laws]
        candidate.confine(candidate.part._replace(laws=laws))
    return chain


def assert_invariant(chain, count=6000):
    """Begin at exact draws of the point and the region, and make the moves once from each."""
    rng, ends = np.random.default_rng(1), []
    for _ in range(count):
        x = (LEFT if rng.random() < WEIGHT else RIGHT).ppf(rng.random(2))
        region = rng.choice(2, p=np.exp(chain.candidate.part.log_shares(x)))
        here, *chain.jumps.waiting = sorted(chain.candidates(), key=lambda c: c.region != region)
        here.engine.land(x)
        chain.candidate = there = chain.jumps.make(here)
        x = there.engine.anchor.x
        ends.append([*x, (there.region == 0) - np.exp(there.part.log_shares(x)[0])])
    first, _, surplus = np.transpose(ends)
    assert_replicates(surplus, 0)
    for level in (-4.3, -3.6, -1, 2, 3, 5):
        assert_replicates(first < level, WEIGHT * LEFT.cdf(level) + (1 - WEIGHT) * RIGHT.cdf(level))


def test_the_moves_keep_the_posterior(chain):
    assert_invariant(chain)


@pytest.mark.parametrize("fault", ["no Jacobian", "no shares", "uneven proposals"])
def test_a_broken_jump_is_caught(chain, fault, monkeypatch):
    read, logp, draw = Chart.read, jumps._logp, jumps.Jumps._draw
    if fault == "no Jacobian":
        monkeypatch.setattr(Chart, "read", lambda self, u: (read(self, u)[0], 0.0))
    elif fault == "no shares":
        monkeypatch.setattr(
            jumps, "_logp", lambda c: logp(c) - 10 * c.part.log_share(c.engine.anchor.x)
        )
    else:
        monkeypatch.setattr(
            jumps.Jumps,
            "_draw",
            lambda self, p, rng: draw(self, p[::-1] if p is self.proposal else p, rng),
        )
    with pytest.raises(AssertionError, match="≠"):
        assert_invariant(chain, 2000)


def test_the_parts_add_up_to_the_posterior_and_have_their_gradients(chain):
    rng, model = np.random.default_rng(0), chain.candidate.density.binding.call.foreign
    turned = Whitening.diagonal(np.ones(2), np.array([2.0, 3.0]))
    turned = turned._replace(basis=np.array([[0.6, 0.8]]), stretch=np.array([1.5]))
    laws = [turned, Whitening.diagonal(-np.ones(2), np.ones(2))]
    x = rng.normal(0, 2, (5, 2))
    for angles in ([False, False], [True, False]):
        parts = [Part(k, laws, np.array([0.0, 1.0]), np.array(angles)) for k in range(2)]
        outputs = [Evaluator(part.of(model))(x) for part in parts]
        whole = Evaluator(model)(x)[:, 0]
        np.testing.assert_allclose(np.logaddexp(*(output[:, 0] for output in outputs)), whole)
        np.testing.assert_allclose(outputs[0][:, 0], whole + parts[0].log_share(x))
        ahead = [Evaluator(parts[0].of(model))(x + 1e-7 * e)[:, 0] for e in np.eye(2)]
        slopes = (np.transpose(ahead) - outputs[0][:, :1]) / 1e-7
        np.testing.assert_allclose(slopes, outputs[0][:, 1:], rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        gaussians("x", [0.3, 0.7], [[-3.0, 0.0], [3.0, 1.0]], [0.2, 0.5])
    return model


@pytest.mark.parametrize("way", ["native", "step"])
def test_averages_along_a_path_that_jumps(model, way):
    with model:
        step = zz.ZigZag(skeleton=True) if way == "step" else None
        idata = through_pymc(1000, step) if step else native(1000, skeleton=True)
    skeleton = zz.Skeleton.from_idata(idata)
    for k, truth in ((1, [1.2, 0.7]), (2, [9.187, 0.887])):
        assert (abs(skeleton.moment(k)["x"] - truth) < Z_LIMIT * skeleton.mcse(k)["x"]).all()
    between = skeleton.tail_probability({"x": [-1.5, 0]}) - skeleton.tail_probability({"x": [0, 0]})
    assert between["x"][0] == 0  # No path is drawn from one region to the other.
    events = skeleton.events(max_switches=200)
    leaps = abs(np.diff(events.position["x"].values[:, 0])) > 3
    assert leaps.any()
    assert (np.diff(events.time)[leaps] == 0).all()


def test_a_copy_of_a_step_that_jumps_goes_on_as_the_step_does(model):
    step, point = zz.ZigZag(model=model, rng=1), model.initial_point(0)
    for k in range(230):
        step.tune = k < 200
        point, _ = step.step(point)
    twin = zz.ZigZag(model=model, rng=2)
    twin.sampling_state = copy.deepcopy(step.sampling_state)
    other, signs = point, set()
    for _ in range(40):
        (point, _), (other, _) = step.step(point), twin.step(other)
        np.testing.assert_array_equal(point["x"], other["x"])
        signs.add(np.sign(point["x"][0]))
    assert signs == {-1, 1}
