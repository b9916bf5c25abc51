"""Solving with the M-matrix of a sparse chain, M = (I - L)(D - U), by eliminating its states in order:

    L[i, k] = (rate[i, k] + sum over m < k of L[i, m] U[m, k]) / D[k]        for k < i
    U[k, j] =  rate[k, j] + sum over m < k of L[k, m] U[m, j]                for j > k, the way out included
    D[k]    = sum over j of U[k, j]

Row k of U holds the rates out of state k in the chain censored to the states from k on. Nothing is subtracted.
Source: Grassmann, Taksar and Heyman, Regenerative analysis and steady state distributions for Markov chains,
Operations Research 33, 1985.
"""

import numpy as np
from jaxtyping import Int

from qjax.kernels.portable.entrywise import Entrywise, fill_of
from qjax.kernels.portable.frontal import Frontal

# Listing a product takes Python about a microsecond, so a long or dense chain goes to the fronts. A chain whose fronts
# would be mostly zeros, doing SPARSE times the work, is listed at greater length.
FEW_PRODUCTS, MOST_PRODUCTS, SPARSE = 200_000, 5_000_000, 200


def elimination_for(entries: Int[np.ndarray, "3 entries"], size: int) -> Entrywise | Frontal:
    frontal = Frontal(entries, size)
    most = min(max(FEW_PRODUCTS, frontal.products // SPARSE), MOST_PRODUCTS)
    fill = fill_of(entries, size, most) if entries.shape[1] + size <= most else None
    return frontal if fill is None else Entrywise(entries, size, fill)
