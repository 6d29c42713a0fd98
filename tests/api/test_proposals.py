"""Designs that are drawn from a proposal. Most tests share one shape, and so their programs."""

import concurrent.futures
import itertools
import math
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsensi as js
from jaxsensi.designs import cross_entropy

KEY, N = jax.random.key(0), 2048
SLOPES = np.array([0.8, 0.6, 0.0])
INPUTS = [js.Normal(0.0, 1.0)] * 3
H = 4.5
P = stats.norm.sf(H)
FIXTURE = pathlib.Path(__file__).parents[1] / "fixtures" / "design_v6.npz"


def model(x):
    return x @ SLOPES


def event(h=H):
    return js.CramerVonMises(js.Atoms([h]))


def shifted(by, spread=1.0):
    """The unused input is moved too."""
    return [js.Normal(mean, spread) for mean in by * np.array([0.8, 0.6, 0.05])]


def shared(r, h=H):
    """The index of Y > h for inputs that explain the share r of a standard normal Y, by Plackett's formula."""
    rise = integrate.quad(lambda t: np.exp(-(h**2) / (1 + np.sin(t))), 0, np.arcsin(min(r, 1)), epsabs=0)[0]
    return rise / (2 * np.pi * stats.norm.sf(h) * stats.norm.cdf(h))


FIRST, TOTAL = np.array([[shared(r), 1 - shared(1 - r)] for r in SLOPES**2]).T


def assert_covers(estimate, truth, widest):
    low, high = map(np.asarray, estimate.interval(0.999))
    assert np.all((low <= truth) & (truth <= high)) and not np.any(estimate.status)
    assert np.all(estimate.stderr < widest)


def assert_right(result):
    assert_covers(result.first, FIRST, 0.02)
    assert_covers(result.total, TOTAL, 0.06)
    assert_covers(result.probability, P, 0.1 * P)


@pytest.fixture(scope="module")
def design():
    return js.sample(INPUTS, n=N, key=KEY, proposal=shifted(H))


def test_given_laws_give_the_true_indices_and_all_that_a_result_has(design):
    result = js.analyze(model, INPUTS, event(), n=N, key=KEY, proposal=shifted(H))
    assert_right(result)
    assert abs(result.total.value[2]) < 1e-5
    assert_covers(result.variance, P, 0.1 * P)
    assert_covers(result.mean, 0, 0.1)
    assert_covers(result.total.compare("x1", "x2"), TOTAL[0] - TOTAL[1], 0.06)
    best, worst = result.total.ranks()
    assert (best[0], worst[1], best[2]) == (1, 2, 3)
    assert result.fixable(0.05) == ["x3"] and "x1" in result.first.select()
    assert f"probability {float(result.probability.value):.2e}" in str(result)
    np.testing.assert_array_equal(js.analyze_design(design, model(design.x), event()).total.value, result.total.value)


def test_batches_change_nothing(design):
    result = js.analyze(model, INPUTS, event(), n=N, key=KEY, proposal=shifted(H), batch_size=N // 2)
    np.testing.assert_allclose(
        result.total.value, js.analyze_design(design, model(design.x), event()).total.value, atol=1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_search_finds_the_rare_tail_and_counts_its_runs(sign):
    runs = []

    def counted(x):
        runs.append(len(x))
        return np.float32(sign * model(x))

    result = js.analyze(counted, INPUTS, event(sign * H), n=N, key=KEY, proposal="auto", backend="numpy")
    assert_right(result)
    assert sum(runs) - 5 * N < 5000 and f"took {sum(runs) - 5 * N:,} runs" in str(result)


def test_the_search_holds_two_regions_where_one_shift_is_told_of_the_other():
    def either(x):
        return jnp.abs(model(x))

    result = js.analyze(either, INPUTS, event(), n=N, key=KEY, proposal="auto")
    assert_covers(result.probability, 2 * P, 0.2 * P)
    assert_covers(result.total, [1 - shared(1 - r) - shared(r - 1) if r else 0 for r in SLOPES**2], 0.05)
    with pytest.warns(js.SensitivityWarning, match="misses a region"):
        result = js.analyze(either, INPUTS, event(), n=N, key=KEY, proposal=shifted(H))
    assert result.probability.status == js.Status.MISSED_REGION and np.all(
        result.total.status == js.Status.MISSED_REGION
    )


@pytest.mark.parametrize("proposal", [shifted(1.7 * H), shifted(0.1, 3.0)], ids=["too far", "only wide"])
def test_a_poor_proposal_has_a_status(proposal):
    with pytest.warns(js.SensitivityWarning, match="fits it badly"):
        result = js.analyze(model, INPUTS, event(), n=N, key=KEY, proposal=proposal)
    assert result.probability.status == js.Status.POOR_PROPOSAL and np.all(
        result.first.status == js.Status.POOR_PROPOSAL
    )


def test_an_event_that_never_happens_has_no_probability_to_trust():
    with pytest.warns(js.SensitivityWarning, match="constant"):
        result = js.analyze(lambda x: jnp.tanh(model(x)), INPUTS, event(), n=N, key=KEY, proposal="auto")
    with pytest.warns(js.SensitivityWarning, match="cannot be trusted"):
        assert result.probability.status == js.Status.POOR_PROPOSAL


@pytest.mark.quick
@pytest.mark.parametrize(
    ("margin", "d", "centres"),
    [
        (lambda z: 1.0 * (z[:, 0] > 4.5) - 0.5, 2, [[4.7, 0]]),  # it says only whether a run failed
        (lambda z: np.maximum(z[:, 0] - 4, 100 * (z[:, 1] - 4.2)), 2, [[4.2, 0], [0, 4.4]]),
        (lambda z: z[:, 0] - 8, 40, [8.1 * np.eye(40)[0]]),  # beyond the first round
    ],
)
def test_the_search_puts_its_weight_at_each_region(margin, d, centres):
    means, shares, reached = cross_entropy.find(margin, 0.0, d, KEY)
    near = np.linalg.norm(means[:, None] - np.array(centres), axis=-1) < 2
    assert reached and np.all(shares @ near > 0.15) and shares @ near.any(1) > 0.8


def test_the_search_goes_through_the_executor_and_the_checkpoint(tmp_path):
    runs, path = [], tmp_path / "runs"

    def solver(x, most):
        if sum(runs) + len(x) > most:
            raise RuntimeError("killed")
        runs.append(len(x))
        return np.float32(model(x))

    def study(most, key=KEY, **options):
        options = {"proposal": "auto", "checkpoint": path} | options
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return js.analyze(lambda x: solver(x, most), INPUTS, event(), n=N, key=key, executor=pool, **options)

    for most in 2000, 8000:  # within the search, and within the design
        with pytest.raises(RuntimeError, match="killed"):
            study(most)
    result, needed = study(math.inf), sum(runs)
    assert_right(result)
    assert f"took {needed - 5 * N:,} runs" in str(result)  # so none was made twice
    np.testing.assert_array_equal(study(0).total.value, result.total.value)
    for other in {"key": jax.random.key(1)}, {"proposal": shifted(H)}:
        with pytest.raises(ValueError, match="another design"):
            study(0, **other)


def test_the_gradient_in_a_true_law_needs_no_smoothing():
    def probability(mean, shift):
        inputs, proposal = [js.Normal(mean, 1.0), *INPUTS[1:]], {"x1": js.Normal(shift, 1.0), "x2": js.Normal(2.7, 1.0)}
        return js.analyze(model, inputs, event(), n=N, key=KEY, proposal=proposal).probability.value

    value, (slope, in_the_proposal) = jax.jit(jax.value_and_grad(probability, (0, 1)))(0.0, 3.6)
    np.testing.assert_allclose([value, slope], [P, 0.8 * stats.norm.pdf(H)], rtol=0.1)
    assert in_the_proposal == 0


def test_the_end_of_a_law_has_no_gradient_through_the_weights():
    def weight(high):
        return js.sample([js.Uniform(0, high)], n=16, key=KEY, proposal=[js.Normal(1, 1)]).log_weights.max()

    with pytest.raises(TypeError, match="`low` or `high`"):
        jax.eval_shape(jax.grad(weight), 1.0)


def test_second_order_indices_of_a_smooth_output_with_all_kinds_of_law():
    inputs = {"a": js.Uniform(-1, 1), "b": stats.norm(1, 1), "k": js.Choice([0.0, 2.0], [3, 1]), "fixed": 1.0}
    proposal = {"k": js.Choice([0.0, 2.0]), "a": js.Normal(0.1, 0.7), "b": stats.t(5, 1.3)}

    def bounded(x):
        assert np.abs(x["a"]).max() <= 1  # the proposal goes further
        return 3 * x["a"] * x["b"] + 2 * x["k"]

    result = js.analyze(bounded, inputs, n=N, key=KEY, proposal=proposal, second_order=True, backend="numpy")
    for estimate, parts in zip(result, ([3, 0, 3], [6, 3, 3], [3, 0, 0]), strict=True):
        assert_covers(estimate, np.array(parts) / 9, 0.04)
    assert_covers(result.mean, 1, 0.1)
    assert_covers(result.variance, 9, 0.4)
    with pytest.raises(ValueError, match="read its mean"):
        _ = result.probability


def test_shapley_effects_of_correlated_inputs_in_random_orders():
    correlation, slopes = 0.6 ** np.abs(np.subtract.outer(range(5), range(5))), np.array([3.0, 0, 1, 0, 2])
    with_y, variance = correlation @ slopes, slopes @ correlation @ slopes

    def index(u):
        return shared(with_y[u] @ np.linalg.solve(correlation[np.ix_(u, u)], with_y[u]) / variance, 3) if u else 0

    rises = np.zeros(5)
    for order in map(list, itertools.permutations(range(5))):
        rises[order] += np.diff([index(order[:k]) for k in range(6)]) / 120
    inputs = js.Correlated([js.LogNormal(0, 1)] * 5, correlation)
    result = js.shapley(
        lambda x: jnp.log(x) @ slopes, inputs, event(3 * variance**0.5), n=8192, key=KEY, proposal="auto"
    )
    assert_covers(result, rises, 0.015)
    assert result.value.sum() == pytest.approx(1, abs=1e-5)


def test_the_weights_of_correlated_inputs_are_ratios_of_densities():
    inputs = js.Correlated({"u": js.Normal(0, 1), "v": js.Normal(0, 2)}, {("u", "v"): 0.5})
    proposal = js.Correlated({"v": js.Normal(1, 3), "u": js.Normal(2, 1)}, {("u", "v"): -0.2})
    design = js.sample(inputs, n=64, key=KEY, proposal=proposal)
    x = np.stack([design.x["u"], design.x["v"]], -1).reshape(64, 6, 2).astype(float)
    true, other = np.array([[1, 1], [1, 4]]), np.array([[1, -0.6], [-0.6, 9]])

    def density(mean, covariance, run, base, j):
        """Of the run `base`, and of a `run` that keeps its input j."""
        joint, kept = stats.multivariate_normal(mean, covariance), stats.norm(mean[j], covariance[j, j] ** 0.5)
        return joint.pdf(x[:, base]) * joint.pdf(x[:, run]) / kept.pdf(x[:, run, j])

    for pair, partner in ((1, 0, 1), 1), ((2, 0, 0), 1), ((3, 5, 0), 2), ((4, 5, 1), 2):
        p = density([0, 0], true, *pair)
        mixture = (14 * density([2, 1], other, *pair) + p + density([0, 0], 6.25 * true, *pair)) / 16
        np.testing.assert_allclose(design.log_weights[:, pair[0], partner], np.log(p / mixture), atol=1e-3)


def test_a_saved_design_gives_the_same_result_and_its_order_is_checked(design, tmp_path):
    design.save(tmp_path / "design.npz")
    loaded, y = js.Design.load(tmp_path / "design.npz"), model(design.x)
    expected = js.analyze_design(design, y, event())
    np.testing.assert_array_equal(js.analyze_design(loaded, y, event()).total.value, expected.total.value)
    with pytest.warns(js.SensitivityWarning, match="out of order"):
        js.analyze_design(loaded, np.random.default_rng(0).permutation(np.asarray(y)), event())


@pytest.mark.quick
def test_version_6_stays_readable(tmp_path):
    """Its inputs are standard normal, and were drawn with their means at 2 and 1."""
    design = js.Design.load(FIXTURE)
    assert design.layout.weighted and design.names == ("x1", "x2") and design.beyond.shape == (16, 2)
    x = design.x.reshape(16, 4, 2)
    p, proposed, wide = (stats.norm(*each).pdf(x[:, [0, 3]]).prod((1, 2)) for each in [(0, 1), ([2, 1], 1), (0, 2.5)])
    np.testing.assert_allclose(design.log_weights[:, 3, 1], np.log(16 * p / (14 * proposed + p + wide)), atol=1e-4)
    with pytest.raises(ValueError, match="weights are NaN"):
        design.replace(log_weights=design.log_weights * np.nan).save(tmp_path / "design.npz")


@pytest.mark.quick
def test_what_cannot_weigh_runs_refuses_them():
    design = js.Design.load(FIXTURE)
    y = design.x.sum(1)
    with pytest.raises(ValueError, match="accumulator cannot weigh"):
        js.Accumulator(design=design)
    for function in js.analyze_design, js.convergence:
        with pytest.raises(ValueError, match="surrogate cannot"):
            function(design, y, surrogate=True, inputs=INPUTS[:2])
    with pytest.raises(ValueError, match="runs the model"):
        js.sample(INPUTS, n=N, key=KEY, proposal="auto")
    with pytest.raises(TypeError, match="direct call"):
        jax.eval_shape(lambda key: js.analyze(model, INPUTS, event(), n=N, key=key, proposal="auto"), KEY)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"surrogate": True}, ValueError, "surrogate cannot"),
        ({"n": None, "runs": 64}, ValueError, "take no proposal"),
        ({"index": js.Sobol()}, ValueError, "one threshold"),
        ({"model": lambda x: x}, ValueError, "one output"),
        ({"model": lambda x: jnp.log(x[:, 0] + 5)}, ValueError, "NaN in the search"),
        ({"proposal": "best"}, ValueError, "must be 'auto'"),
        ({"proposal": INPUTS[:2]}, ValueError, "structure of inputs"),
        ({"proposal": {"x4": INPUTS[0]}}, ValueError, "structure of inputs"),
        ({"proposal": [*INPUTS[:2], 1.0]}, ValueError, "fixes it"),
        ({"proposal": {"x1": lambda u: u}}, TypeError, "no density"),
        ({"proposal": {"x1": js.Choice([0, 1])}}, ValueError, "same values"),
        ({"proposal": js.Correlated(INPUTS, {(0, 1): 0.5})}, ValueError, "inputs must be too"),
    ],
)
def test_bad_arguments_are_refused(changes, error, words):
    arguments = {"model": model, "inputs": INPUTS, "index": event(), "n": N, "key": KEY, "proposal": "auto"}
    with pytest.raises(error, match=words):
        js.analyze(**arguments | changes)
