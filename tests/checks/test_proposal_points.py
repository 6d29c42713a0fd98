"""Points of a proposal that cannot show a rare outcome."""

import jax
import pytest

import jaxsensi as js
from jaxsensi.checks import proposal_points


@pytest.mark.parametrize(
    ("law", "proposal", "status"),
    [
        (js.Uniform(100, 101), js.Uniform(100.9, 101), js.Status.OK),
        (js.Choice([1, 2, 3], [1, 0.005, 1]), js.Choice([1, 2, 3], [2, 0.01, 1]), js.Status.POOR_PROPOSAL),
        (js.Choice([1, 2, 3], [1, 0.005, 1]), js.Choice([1, 2, 3]), js.Status.OK),
    ],
)
def test_a_status_tells_of_them(law, proposal, status):
    design = js.sample({"a": law, "b": js.Normal(0, 1)}, n=1024, key=jax.random.key(0), proposal={"a": proposal})
    assert max(each.status for each in proposal_points.check(design)) == status


def test_an_event_within_a_few_floats_of_an_end_is_round_off():
    event, inputs = js.CramerVonMises(js.Atoms([101 - 1e-5])), [js.Uniform(100, 101), js.Normal(0, 1)]
    with pytest.warns(js.SensitivityWarning, match="floats cannot resolve"):
        result = js.analyze(lambda x: x[:, 0], inputs, event, n=1024, key=jax.random.key(0), proposal="auto")
    assert result.probability.status == js.Status.ROUND_OFF


def test_convergence_tells_of_them_too():
    inputs = {"a": js.Choice([1, 2, 3], [1, 0.05, 1]), "b": js.Normal(0, 1)}
    design = js.sample(inputs, n=64, key=jax.random.key(0), proposal={"b": js.Normal(0.5, 1)})
    with pytest.warns(js.SensitivityWarning, match="rows drew a = 2"):
        history = js.convergence(design, design.x["a"] + design.x["b"])
    assert (history.total.status[:, -1] == js.Status.POOR_PROPOSAL).all()
