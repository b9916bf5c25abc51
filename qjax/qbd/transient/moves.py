"""A sparse generator laid out by its diagonals, so that a vector times it is a few passes over whole arrays."""

import numpy as np
from jaxtyping import Float, Int

Indices = Int[np.ndarray, " entries"]

# A diagonal is stored whole if at least one place in so many is used.
SPARSEST_BAND = 8


class Moves:
    """The equations x'[to] += x[source] * rates[rate], and x'[leaver] -= x[leaver] * rates[leaver_rate].

    The first kind are kept in `cells` numbers: `size` for each of `offsets`, by `to`, and then one for each of the
    strays, which are on no such diagonal. Entry i adds to `cell[i]`.
    """

    def __init__(
        self, size: int, source: Indices, to: Indices, rate: Indices, leaver: Indices, leaver_rate: Indices
    ) -> None:
        self.size = size
        offsets, which, counts = np.unique(to - source, return_inverse=True, return_counts=True)
        is_band = counts * SPARSEST_BAND >= size
        strays = ~is_band[which]
        self.offsets = offsets[is_band].astype(np.int32)
        self.stray_source = source[strays].astype(np.int32)
        self.stray_to = to[strays].astype(np.int32)
        in_bands = len(self.offsets) * size
        self.cells = in_bands + len(self.stray_to)
        in_band = (np.cumsum(is_band) - 1)[which] * size + to
        self.cell = np.where(strays, in_bands + np.cumsum(strays) - 1, in_band).astype(np.int32)
        self.rate = rate.astype(np.int32)
        order = np.argsort(leaver, kind="stable")
        self.leaver = leaver[order].astype(np.int32)
        self.leaver_rate = leaver_rate[order].astype(np.int32)

    def fastest(self, rates: Float[np.ndarray, "... rates"]) -> Float[np.ndarray, " ..."]:
        """The highest rate at which a state is left."""
        if not self.leaver.size:
            return np.zeros(rates.shape[:-1])
        firsts = np.flatnonzero(np.diff(self.leaver, prepend=-1))
        return np.add.reduceat(rates[..., self.leaver_rate], firsts, axis=-1).max(-1)
