"""Processes of mean 1 with a given scv c and lag-1 correlation r. They change continuously with both.

For c >= 1/2, a Coxian distribution with the rates 2 and 1 / c, whose second phase follows with probability 1 / (2 c).
For 1/k <= c < 1/(k - 1), Erlang distributions of orders k - 1 and k and one rate k - p, the first with probability

    p = (k c - sqrt(k (1 - (k - 1) c))) / (1 + c).

Source: Tijms, "A First Course in Stochastic Models" (2003), appendix B.

A correlated interval is S X, with X as above and a scale S of mean 1 that a two-state chain picks. If S has variance v
and lag-1 correlation m, then 1 + c = (1 + v) (1 + scv of X) and r = m v / c. Here |m| = (1 + |r|) / 2.
"""

import jax
import numpy as np

from qjax.arrays import Array, diagonal_matrix, is_traced, namespace, snap, with_diagonal
from qjax.distributions.checks import refuse, whole_number
from qjax.errors import InputError
from qjax.limits import MAX_FITTED_ORDER


def series(rates: Array, onward: Array) -> Array:
    """The T of phases in a row. Phase i ends at `rates[i]`, and then the next follows with probability `onward[i]`."""
    return (rates * onward)[..., None] * np.eye(rates.shape[-1], k=1) - diagonal_matrix(rates)


def phases_for_scv(scv: Array) -> Array:
    """The order of the fitted PH: n phases cannot have an scv below 1/n."""
    xp = namespace(scv)
    return xp.maximum(xp.ceil((1 - 1e-13) / scv), 2)


def phases_for_correlation(scv: Array, correlation: Array) -> Array:
    """The order of the fitted MAP."""
    return 2 * phases_for_scv(_split_variation(scv, correlation)[2])


def _settle_order(needed: Array, order: int | None, what: str) -> int:
    if order is not None:
        order = whole_number(order, "order", 2, MAX_FITTED_ORDER)
    if is_traced(needed):
        needed = jax.lax.stop_gradient(needed)  # Under `grad` alone, this uncovers the value.
    most = order or MAX_FITTED_ORDER
    refuse(needed > most, 0, lambda at: f"{what} needs {needed[at]:.0f} phases; the fit may have at most {most}.")
    if order is None and is_traced(needed):
        raise InputError(f"{what} is traced, so the number of phases is unknown. Give `order`, the most it may need.")
    return order or int(np.max(np.asarray(needed), initial=2))


def fit_phase_type(scv: Array, order: int | None) -> tuple[Array, Array]:
    if order is None and not is_traced(scv) and (scv == 1).all():
        return np.ones((*scv.shape, 1)), -np.ones((*scv.shape, 1, 1))
    return _two_moment_law(scv, _settle_order(phases_for_scv(scv), order, "This scv"))


def _two_moment_law(scv: Array, order: int) -> tuple[Array, Array]:
    """A two-phase Coxian for scv >= 1/2; below, a mixture of Erlang distributions of orders k - 1 and k with one rate.

    It takes the last k of `order` phases, and is NaN where they are too few.
    """
    xp = namespace(scv)
    scv = scv[..., None]
    k = phases_for_scv(scv)
    scv = xp.where((k <= order) & (scv > 0), snap(scv, scv < 1 / k, 1 / k), np.nan)
    is_coxian = k == 2
    low = xp.where(is_coxian, 0.5, scv)
    skip = (k * low - xp.sqrt(k * (1 - (k - 1) * low))) / (1 + low)
    skip = xp.where(is_coxian, 0.0, snap(skip, skip < 1e-13))
    left = np.arange(order, 0, -1)
    alpha = xp.where(left == k, 1 - skip, xp.where(left == k - 1, skip, 0.0))
    rates = xp.where(is_coxian & (left == 1), 1 / scv, k - skip + 0 * scv)
    return alpha, series(rates, xp.where(is_coxian & (left == 2), 0.5 / scv, 1.0))


def _split_variation(scv: Array, correlation: Array) -> tuple[Array, Array, Array]:
    """The size of the scale's own lag-1 correlation, the scale's variance, and the scv left for the PH."""
    memory = (1 + abs(correlation)) / 2
    between = scv * abs(correlation) / memory
    return memory, between, (scv - between) / (1 + between)


def check_correlation(scv: Array, correlation: Array) -> None:
    """The lower limit holds for any process, because the product of two intervals has a positive mean."""
    if not is_traced(scv, correlation):
        scv, correlation = np.broadcast_arrays(scv, correlation)
        lowest = -1 / np.maximum(scv, 1)
        refuse(
            ~((lowest < correlation) & (correlation < 1)),
            0,
            lambda at: (
                f"With scv = {scv[at]:g} the correlation must be above {lowest[at]:.6g} and below 1; "
                f"got {correlation[at]:g}."
            ),
        )


def fit_arrivals(scv: Array, correlation: Array, order: int | None) -> tuple[Array, Array]:
    """Each interval is a PH time multiplied by a short or a long scale, which a two-state Markov chain picks."""
    xp = namespace(scv, correlation)
    check_correlation(scv, correlation)
    scv, correlation = xp.broadcast_arrays(scv, correlation)
    half = _settle_order(phases_for_correlation(scv, correlation), order, "This scv and correlation") // 2
    memory, between, within = _split_variation(scv, correlation)
    alpha, T = _two_moment_law(within, max(half, 2))

    # The odds of a short interval keep its scale positive. For a negative correlation, no two long ones are adjacent.
    negative = correlation < 0
    odds = xp.where(negative, 1 / memory, 1 + between)
    to_long = xp.where(negative, memory, (1 - memory) / (1 + odds))
    to_short = xp.where(negative, 1.0, to_long * odds)
    switch = xp.stack([xp.stack([1 - to_long, to_long], -1), xp.stack([to_short, 1 - to_short], -1)], -2)
    speeds = 1 / xp.stack([1 - xp.sqrt(between / odds), 1 + xp.sqrt(between * odds)], -1)

    def kronecker(outer: Array, inner: Array) -> Array:
        product = outer[..., :, None, :, None] * inner[..., None, :, None, :]
        return product.reshape(*scv.shape, 2 * T.shape[-1], 2 * T.shape[-1])

    exits = snap(-T.sum(-1), T.sum(-1) > 0)
    D1 = kronecker(speeds[..., None] * switch, exits[..., None] * alpha[..., None, :])
    return with_diagonal(kronecker(diagonal_matrix(speeds), T), D1.sum(-1)), D1
