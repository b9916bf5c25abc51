"""Plain NumPy answers for a chain cut off at a level. Nothing here uses qjax."""

import numpy as np


def stationary(generator):
    """By the elimination of Grassmann, Taksar and Heyman, for an irreducible chain."""
    rates = np.array(generator, dtype=float)
    for k in range(len(rates) - 1, 0, -1):
        rows, columns = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[rows, k] /= rates[k, :k].sum()
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, k], rates[k, columns])
    x = np.ones(len(rates))
    for k in range(1, len(rates)):
        x[k] = x[:k] @ rates[:k, k]
    return x / x.sum()


def level_probabilities(levels, cut):
    """`levels` are dictionaries of blocks, of which the last repeats up to level `cut`."""
    levels = [*levels, *[levels[-1]] * (cut + 1 - len(levels))]
    first = np.cumsum([0, *(len(level["local"]) for level in levels)])
    generator = np.zeros((first[-1], first[-1]))
    for index, level in enumerate(levels):
        for name, to in (("down", index - 1), ("local", index), ("up", index + 1)):
            if 0 <= to < len(levels):
                generator[first[index] : first[index + 1], first[to] : first[to + 1]] = level[name]
    return np.add.reduceat(stationary(generator), first[:-1])


def with_diagonal(**blocks):
    outflow = sum(block.sum(-1) for block in blocks.values())
    return blocks | {"local": blocks["local"] - outflow[..., None] * np.eye(outflow.shape[-1])}
