"""The indices as the paper defines them, for weighted samples. Nothing here uses the package."""

import jax.numpy as jnp
import numpy as np


def pairwise(first, second, third):
    """Cases in which each two options meet in all their values. `third` has the fewest."""
    third = list(third)
    return [(a, b, third[(i + j) % len(third)]) for i, a in enumerate(first) for j, b in enumerate(second)]


def flat(y):
    return np.reshape(y, (len(y), -1))


def indicators(y, z):
    """1{y ≤ z}: (rows, nodes)."""
    return (flat(y)[:, None] <= flat(z)).all(-1).astype(float)


def uniform_cells(u):
    """The uniform law on the cube, exactly for the indicators of `u`: one node per cell of their grid."""
    edges = [np.unique(np.r_[0, column, 1]) for column in flat(u).T]
    z = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), -1)
    weights = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), 0)
    return z.reshape(-1, len(edges)), weights.ravel()


def ratio(psi, phi1, phi2):
    return psi, phi1, phi2, (psi - phi2) / (phi1 - phi2)


def pick_freeze(t, t_frozen, w, q):
    """ψ, φ1, φ2 and the index, from test functions (rows, nodes), row weights and node weights."""
    return ratio(w @ (t * t_frozen) @ q, w @ (t**2 + t_frozen**2) @ q / 2, (w @ (t + t_frozen) / 2) ** 2 @ q)


def given_data(x, t, w, q):
    """The same for a discrete input."""
    member = (np.unique(x)[:, None] == x) * w
    mass = member.sum(1)
    return ratio(mass @ (member @ t / mass[:, None]) ** 2 @ q, w @ t**2 @ q, (w @ t) ** 2 @ q)


def distances(t, q):
    """D between all rows."""
    return (t[:, None] - t) ** 2 @ q / 2


def one_step(d, i, neighbours):
    """Row i's share of E D(Y, Y')."""
    k = len(neighbours)
    near = d[i, neighbours].mean()
    return near if k == 1 else 2 * near - d[np.ix_(neighbours, neighbours)].sum() / (k * (k - 1))


def gaussian_cvm(r):
    return 3 / jnp.pi * jnp.arcsin((1 + r) / 2) - 0.5


def as_users_see(result):
    """Without the sketch, which follows the rows' numbers, and with the mean and V in the output's own units."""

    def of_estimate(each):
        return each.replace(sketch=None, moments=None), each.mean.value, each.mean.stderr, each.variance.value

    return [of_estimate(each) for each in result._estimates().values()]
