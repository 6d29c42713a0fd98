import chex
import definitions as plain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxsensi as js
from jaxsensi.influence import Term

N, M = 12, 5
CASES = ["sobol", "cvm known", "cvm unknown", "cvm own", "universal known", "universal unknown"]
seeded = settings(
    max_examples=8, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def lattice(shape, top=3):
    """Few distinct values, so that a sample is a finite law with atoms of unequal mass."""
    return arrays(float, shape, elements=st.integers(0, top), fill=st.nothing())


def wave(z, y):
    return jnp.sin(jnp.sum(z * y) + y[0])


def problem(case, design, k, data):
    """The library's influence functions, and the plain definition as a function of the weights."""
    runs = 2 if design == "pick_freeze" else 1
    x, y, z = data.draw(lattice(N, 2)), data.draw(lattice((runs, N, k))), data.draw(lattice((M, k)))
    q = 1 + data.draw(lattice(M))
    pooled, measure = y.reshape(-1, k), js.Sampled(z) if "unknown" in case else js.Atoms(z, q)
    if case == "sobol":
        index, t, q = js.Sobol(), pooled, np.ones(k)
    elif case == "cvm own":
        index, t = js.CramerVonMises(), plain.indicators(pooled, pooled)
    elif case.startswith("cvm"):
        index, t, q = js.CramerVonMises(measure), plain.indicators(pooled, z), q / q.sum()
    else:
        index, t, q = js.Universal(wave, measure), np.sin(pooled @ z.T + pooled[:, :1]), q / q.sum()
    assume(t.var(0).max() > 0.01)

    def definition(w, v=q):
        v = jnp.tile(w, runs) / runs if case == "cvm own" else v
        return plain.pick_freeze(t[:N], t[N:], w, v) if runs == 2 else plain.given_data(x, t, w, v)

    if runs == 2:
        return js.influence.pick_freeze(*y, index), definition
    return js.influence.given_data(x, y[0], index, plug_in=True), definition


@pytest.mark.filterwarnings("ignore:A few rows carry")
@pytest.mark.parametrize(("case", "design", "k"), plain.pairwise(CASES, ["pick_freeze", "given_data"], [1, 2]))
@seeded
@given(data=st.data())
def test_closed_forms_equal_autodiff_and_have_the_defining_property(x64, case, design, k, data):
    influence, definition = problem(case, design, k, data)
    assert (influence.index.nodes is not None) == ("unknown" in case)
    terms = js.influence.delta(lambda *values: jnp.stack(values), *influence)
    assert js.influence.check(terms, lambda *weights: jnp.stack(definition(*weights))) < 1e-9
    np.testing.assert_allclose(terms.rows.mean(1), 0, atol=1e-12)

    g = data.draw(lattice(N))
    g, equal_nodes = g - g.mean(), [np.full(M, 1 / M)] * ("unknown" in case)
    above, below = (np.array(definition((1 + t * g) / N, *equal_nodes)) for t in (1e-5, -1e-5))
    np.testing.assert_allclose((above - below) / 2e-5, (terms.rows * g).mean(1), atol=1e-6)


@pytest.mark.parametrize("k", [1, 2])
def test_a_continuous_known_q_has_the_right_influence_functions(x64, k):
    rng = np.random.default_rng(0)
    y, x = rng.integers(1, 5, (2 * N, k)) / 5, rng.integers(0, 3, N)
    z, q = plain.uniform_cells(y)
    t, index = plain.indicators(y, z), js.CramerVonMises(js.Known([jnp.abs] * k))
    for i, term in enumerate(js.influence.pick_freeze(y[:N], y[N:], index)):
        assert js.influence.check(term, lambda w, i=i: plain.pick_freeze(t[:N], t[N:], w, q)[i]) < 1e-9
    for i, term in enumerate(js.influence.given_data(x, y[:N], index, plug_in=True)):
        assert js.influence.check(term, lambda w, i=i: plain.given_data(x, t[:N], w, q)[i]) < 1e-9


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
@pytest.mark.parametrize("k", [1, 2])
def test_pick_freeze_is_symmetric_in_the_pair(x64, index, k):
    y, frozen = np.random.default_rng(1).integers(0, 4, (2, N, k)).astype(float)
    for a, b in zip(
        js.influence.pick_freeze(y, frozen, index), js.influence.pick_freeze(frozen, y, index), strict=True
    ):
        np.testing.assert_allclose(a.rows, b.rows, atol=1e-12)


def test_the_check_rejects_the_forms_that_the_paper_prints(x64):
    y = np.random.default_rng(2).integers(0, 3, (40, 2)).astype(float)

    def gap(rows, t, q=None):
        """For φ1 = ∫ P(Y ≤ z) dQ, where Q is `q` or the law of Y."""
        value = t.mean(0) @ (np.full(40, 1 / 40) if q is None else q)
        centred = rows - (2 if q is None else 1) * value
        return js.influence.check(Term(value, centred), lambda w: w @ t @ (w if q is None else q))

    t, known = plain.indicators(y, y), np.full(40, 1 / 40)
    assert gap(1 - (y[:, None] > y).all(-1).mean(1), t, known) > 0.1  # 1 − F⁻(y), for a vector
    assert gap(t.mean(1), t, known) < 1e-12
    assert gap(1 + (y[:, None] == y).all(-1).mean(1), t) > 0.1  # the form with atoms, for a vector
    assert gap(t.mean(1) + t.mean(0), t) < 1e-12
    scalar, atom = plain.indicators(y[:, 0], y[:, 0]), (y[:, :1] == y[:, 0]).mean(1)
    assert gap(1 - atom, scalar) > 0.1  # the sign of the atom
    assert gap(1 + atom, scalar) < 1e-12


@pytest.fixture(scope="module")
def table():
    x, w, again = np.random.default_rng(3).normal(size=(3, 600, 2))
    return x, x @ [2, 1] + w[:, 0], x @ [2, 1] + again[:, 0]


@pytest.mark.parametrize("design", ["pick_freeze", "given_data"])
def test_universal_gives_sobol_and_cvm(x64, table, design):
    x, y, frozen = table
    q = js.Sampled(np.random.default_rng(4).normal(size=100) * 2)
    pairs = [
        (js.Sobol(), js.Universal(lambda z, y: y, js.Atoms([0.0]))),
        (js.CramerVonMises(q), js.Universal(lambda z, y: y <= z, q)),
    ]
    for pair in pairs:
        a, b = (js.pick_freeze(y, frozen, i) if design == "pick_freeze" else js.given_data(x, y, i) for i in pair)
        np.testing.assert_allclose([a.value, a.stderr], [b.value, b.stderr], atol=1e-9)


def test_terms_are_in_the_outputs_own_units_and_give_the_estimators_errors(table):
    x, y, _ = table
    influence, estimate = js.influence.given_data(x, 1000 + 50 * y), js.given_data(x, 1000 + 50 * y)
    np.testing.assert_allclose(influence.phi1.value, np.mean((1000 + 50 * y) ** 2), 1e-6)
    np.testing.assert_allclose(influence.index.stderr, estimate.stderr, 1e-4)
    np.testing.assert_allclose(influence.index.rows.std(1) / 600**0.5, estimate.stderr, 1e-4)


def test_the_chain_rule_rebuilds_the_index(x64, table):
    influence = js.influence.pick_freeze(*table[1:], js.CramerVonMises(js.Sampled(table[0][:50, 0])))
    index = js.influence.delta(lambda psi, phi1, phi2: (psi - phi2) / (phi1 - phi2), *influence[:3])
    for field in "value", "rows", "nodes", "stderr":
        np.testing.assert_allclose(getattr(index, field), getattr(influence.index, field), atol=1e-9)


def test_a_difference_uses_the_joint_covariance(table):
    index = js.influence.given_data(*table[:2], names=["big", "small"]).index
    covariance, difference = js.influence.covariance(index), js.influence.compare(index["big"], index["small"])
    np.testing.assert_allclose(covariance, np.cov(index.rows, bias=True) / 600, 1e-4)
    np.testing.assert_allclose(difference.stderr**2, np.array([1, -1]) @ covariance @ np.array([1, -1]), 1e-4)
    assert difference.pvalue < 1e-6
    assert js.influence.compare(index[1], index[0]).pvalue > 0.99


def test_dropped_rows_keep_their_places(table):
    x, y, _ = table
    index = js.influence.given_data(x, np.r_[y[:5], np.nan, y[6:]], nan_policy="omit").index
    whole = js.influence.given_data(np.delete(x, 5, 0), np.delete(y, 5)).index
    np.testing.assert_allclose(index.rows, np.insert(np.asarray(whole.rows), 5, 0, axis=1), atol=1e-4)
    with pytest.raises(ValueError, match="same rows"):
        js.influence.compare(index[0], whole[0])


def test_a_function_of_a_bound_is_a_bound_and_a_missing_term_spoils_only_its_own_functions():
    term = Term(jnp.array([0.2, 0.3, 0.4]), jnp.eye(3))
    bounded = term.flag(jnp.array([True, False, False]), js.Status.LOWER_BOUND)
    statuses = js.influence.delta(lambda s: jnp.stack([s[0], -s[0], s[1]]), bounded).status
    assert statuses.tolist() == [js.Status.LOWER_BOUND, js.Status.UPPER_BOUND, js.Status.OK]
    broken = term.flag(jnp.array([True, False, False]), js.Status.CONSTANT)
    result = js.influence.delta(lambda s: s[:2] - s[2], broken)
    assert result.status.tolist() == [js.Status.CONSTANT, js.Status.OK]
    assert np.isfinite(result.stderr).tolist() == [False, True]


def test_influence_functions_pass_through_jit(table):
    direct, compiled = (f(*table[1:]) for f in (js.influence.pick_freeze, jax.jit(js.influence.pick_freeze)))
    np.testing.assert_allclose(direct.psi.rows, compiled.psi.rows, atol=1e-4)


@pytest.mark.quick
def test_a_term_less_itself_has_no_error(table):
    index = js.influence.given_data(*table[:2]).index
    same = js.influence.compare(index["x1"], index["x1"])
    assert (same.value, same.stderr, same.pvalue) == (0, 0, 0.5)


def test_terms_out_of_vmap_behave_as_estimates_do(table):
    x, y, frozen = table
    batched = jax.vmap(lambda y: js.influence.given_data(x, y, names=["a", "b"]).index)(np.stack([y, frozen, -y]))
    alone = js.influence.given_data(x, frozen, names=["a", "b"]).index
    gaps = [js.influence.compare(term["a"], term["b"]) for term in (batched, alone)]
    got = batched["b"].value[1], batched.stderr[1], batched[1]["b"].stderr, gaps[0].stderr[1]
    chex.assert_trees_all_close(got, (alone["b"].value, alone.stderr, alone["b"].stderr, gaps[1].stderr), rtol=1e-3)
    assert js.influence.covariance(batched).shape == (3, 2, 2)
    assert repr(batched).split()[:2] == ["batch", "input"]
