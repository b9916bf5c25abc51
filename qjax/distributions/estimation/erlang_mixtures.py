"""Mixtures of Erlang distributions, by the EM algorithm. They are quick to fit, and start the more general fits.

Branch b has k_b phases of rate r_b and the probability p_b. With weights w_i on the times x_i, one step is

    s(b, i) = p_b Erlang(x_i; k_b, r_b) / (the sum of this over b),
    p_b <- sum_i w_i s(b, i),    r_b <- k_b p_b / sum_i w_i s(b, i) x_i.

Source: Thümmler, Buchholz and Telek, "A novel approach for fitting probability distributions to real trace data with
the EM algorithm", Dependable Systems and Networks (2005).
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from qjax.distributions.estimation.samples import Weighted

_STEPS = 100
_MOST_SHAPES = 32


class Mixture(NamedTuple):
    """One entry of each array for each branch."""

    lengths: np.ndarray
    rates: np.ndarray
    probabilities: np.ndarray
    log_likelihood: float


def fit_mixtures(data: Weighted, order: int) -> list[Mixture]:
    """Local maxima of the likelihood that differ from each other, the best first. Each has `order` phases in all."""
    found: list[Mixture] = []
    for _, alike in itertools.groupby(sorted(_shapes(order), key=len), key=len):
        shapes = np.array(list(alike))
        means = _first_means(data, shapes.shape[1])
        found += _improve(data, shapes.repeat(len(means), axis=0), np.tile(means, (len(shapes), 1)))
    found.sort(key=lambda mixture: -mixture.log_likelihood)
    return found[:1] + [b for a, b in itertools.pairwise(found) if a.log_likelihood - b.log_likelihood > 1e-7]


def _shapes(order: int) -> list[tuple[int, ...]]:
    """The lengths of the branches, from the quickest to the slowest: every choice, or a selection if they are many."""
    if 2 ** (order - 1) <= _MOST_SHAPES:
        cuts = np.array(list(itertools.product([False, True], repeat=order - 1)))
    else:
        cuts = (
            np.random.default_rng(0).random((_MOST_SHAPES, order - 1)) < np.linspace(0, 1, _MOST_SHAPES)[:, None] ** 2
        )
    return sorted({tuple(np.diff([0, *(np.flatnonzero(row) + 1), order])) for row in cuts})


def _first_means(data: Weighted, branches: int) -> np.ndarray:
    """Means for the branches: spread over the probability, over the time that it takes up, and over the range."""
    middles = (np.arange(branches) + 0.5) / branches
    logs = np.log(data.times)
    spreads = [
        np.interp(middles, mass.cumsum() / mass.sum(), logs) for mass in (data.weights, data.weights * data.times)
    ]
    spreads.append(np.linspace(spreads[0][0], logs[-1], branches))
    spreads.append(np.linspace(logs[0], spreads[1][-1], branches))
    return np.exp(np.array(spreads) + 0.1 * middles)  # Branches that start alike would stay so.


def _improve(data: Weighted, lengths: np.ndarray, means: np.ndarray) -> list[Mixture]:
    """EM for many mixtures at once. The arrays have an axis for the mixtures and one for the branches."""
    features = np.array([np.ones(len(data.times)), data.times, np.log(data.times)])
    probabilities = np.full(means.shape, 1 / means.shape[1])
    log_factorials = gammaln(lengths)
    for _ in range(_STEPS):
        rates = lengths / means
        constants = np.log(probabilities) + lengths * np.log(rates) - log_factorials
        log_densities = np.stack([constants, -rates, lengths - 1], axis=-1) @ features
        largest = log_densities.max(1, keepdims=True)
        densities = np.exp(np.maximum(log_densities - largest, -200))
        totals = densities.sum(1, keepdims=True)
        shares = densities * (data.weights / totals)
        probabilities = shares.sum(-1)
        means = shares @ data.times / probabilities
    scores = (np.log(totals) + largest)[:, 0] @ data.weights
    return list(map(Mixture, lengths, lengths / means, probabilities, scores))
