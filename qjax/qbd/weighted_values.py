"""Statistics, by name, of rising values that have weights: the levels of a transient, or the samples of a run."""

import numpy as np
from jaxtyping import Float

from qjax.arrays import namespace

Arguments = Float[np.ndarray, " arguments"]
Values = Float[np.ndarray, " values"]
Weights = Float[np.ndarray, "... values"]
Results = Float[np.ndarray, "... arguments"]


def totals(statistic: str, arguments: Arguments, values: Values, weights: Weights) -> Results:
    """A "moment", "pmf", "cdf" or "tail", times the total weight. The values are distinct."""
    xp = namespace(weights)
    if statistic == "moment":
        return xp.einsum("...v,av->...a", weights, values ** arguments[:, None])
    nothing = np.zeros((*weights.shape[:-1], 1))
    at_most = np.searchsorted(values, arguments, side="right")
    if statistic == "tail":
        return xp.concatenate([nothing, weights[..., ::-1].cumsum(-1)], axis=-1)[..., len(values) - at_most]
    padded = xp.concatenate([nothing, weights], axis=-1)
    if statistic == "cdf":
        return padded.cumsum(-1)[..., at_most]
    return padded[..., np.where(np.searchsorted(values, arguments) < at_most, at_most, 0)]


def quantiles(shares: Arguments, values: Values, weights: Weights, total: float) -> Results:
    """For each share, the least value above which is at most the rest of the total weight."""
    beyond = weights[..., :0:-1].cumsum(-1)
    return values[(beyond[..., None] > (1 - shares) * total).sum(-2)]
