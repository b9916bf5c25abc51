"""The distribution function, the density and the quantiles of a phase-type time.

The phases and the end form a chain with generator Q. With q its highest rate, U = I + Q / q and q t = m + r,

    exp(Q t) = (sum_j e^(-r) r^j / j! U^j) * (the product of P_k over the bits k of m),    P_k = exp(2^k Q / q).

No term is negative, so a small probability is no difference of large ones, and a stiff chain costs only
log2(q t) products.
"""

import jax
import numpy as np

from qjax.arrays import Array, diagonal, dot, is_traced, namespace, vector_times

# Terms of a series beyond the longest path through the phases, and at most. 1 / 18! is below the rounding of a double.
_SPARE_TERMS = 18
_MOST_TERMS = 60
# Where JAX traces the times, they count as at most 2^64 of the shortest mean stay in a phase.
_TRACED_BITS = 64
_MOST_BITS = 1000
_BISECTIONS = 64


class Absorption:
    """A chain that starts by `alpha`, moves by `T` and ends at the rates `exits`, up to the time `horizon`."""

    def __init__(self, alpha: Array, T: Array, exits: Array, horizon: Array) -> None:
        self.xp = xp = namespace(alpha, T, horizon)
        self.exits = exits
        start = xp.concatenate([alpha, xp.zeros_like(alpha[..., :1])], axis=-1)
        self.speed = -diagonal(T).min(-1)
        rows = xp.concatenate([T, exits[..., None]], axis=-1)
        generator = xp.concatenate([rows, xp.zeros_like(rows[..., :1, :])], axis=-2)
        identity = np.eye(generator.shape[-1])
        jumps = identity + generator / self.speed[..., None, None]

        terms = min(T.shape[-1] + _SPARE_TERMS, _MOST_TERMS)
        self.coefficients = [start]  # start U^j / j!
        for term in range(1, terms + 1):
            self.coefficients.append(_advance(self.coefficients[-1], jumps) / term)
        power = identity
        for term in range(terms, 0, -1):
            power = identity + power @ jumps / term
        self.powers = []
        for _ in range(_TRACED_BITS if xp is not np else _bits(self.speed, horizon)):
            power = power / power.sum(-1, keepdims=True)  # Squaring would double any error in a row's sum.
            self.powers.append(power)
            power = power @ power

    def state_at(self, time: Array) -> Array:
        """The probability of each phase, and last that of having ended."""
        xp = self.xp
        with np.errstate(over="ignore"):
            units = xp.where(time < 0, 0.0, time) * self.speed
        units = xp.minimum(units, np.nextafter(2.0 ** len(self.powers), 0))
        whole = xp.floor(units)
        rest = (units - whole)[..., None]
        state = self.coefficients[-1]
        for coefficient in self.coefficients[-2::-1]:
            state = state * rest + coefficient
        for power in self.powers:
            state = xp.where(whole[..., None] % 2 == 1, _advance(state, power), state)
            whole = xp.floor(whole / 2)
        return state / state.sum(-1, keepdims=True)

    def cdf(self, time: Array) -> Array:
        return self.xp.where(time == np.inf, 1.0, self.state_at(time)[..., -1])[()]

    def pdf(self, time: Array) -> Array:
        density = dot(self.state_at(time)[..., :-1], self.exits)
        return self.xp.where((time < 0) | (time == np.inf), 0.0, density)[()]

    def excess(self, time: Array, share: Array) -> Array:
        """The distribution function less `share`, taken from the nearer tail."""
        state = self.state_at(time)
        return self.xp.where(share < 0.5, state[..., -1] - share, (1 - share) - state[..., :-1].sum(-1))


def quantile(alpha: Array, T: Array, exits: Array, mean: Array, share: Array) -> Array:
    """By bisection on a logarithmic scale. It is NaN for a `share` that is no probability."""
    xp = namespace(alpha, T, share)
    is_inside = (share > 0) & (share < 1)
    inner = xp.where(is_inside, share, 0.5)
    # The density is at most the highest rate of ending, and Markov's inequality bounds the tail.
    high = mean / (1 - inner)
    low = xp.broadcast_to(inner / exits.max(-1), high.shape)
    chain = Absorption(alpha, T, exits, high)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
        is_early = chain.excess(middle, inner) < 0
        return xp.where(is_early, middle, ends[0]), xp.where(is_early, ends[1], middle)

    if is_traced(alpha, T, share):
        constant = jax.lax.stop_gradient
        time = constant(jax.lax.fori_loop(0, _BISECTIONS, halve, constant((low, high)))[1])
        # A Newton step of length 0 carries the derivative of the root.
        excess = chain.excess(time, inner)
        time = time - (excess - constant(excess)) / constant(xp.maximum(chain.pdf(time), np.finfo(float).tiny))
    else:
        for step in range(_BISECTIONS):
            low, high = halve(step, (low, high))
        time = high
    return xp.where(is_inside, time, xp.where(share == 0, 0.0, xp.where(share == 1, np.inf, np.nan)))[()]


def _bits(speed: Array, horizon: Array) -> int:
    longest = np.max(horizon, initial=0, where=np.isfinite(horizon))
    bits = np.frexp(longest)[1] + np.frexp(np.max(speed, initial=0))[1]
    return int(np.clip(bits, 1, _MOST_BITS))


def _advance(state: Array, matrix: Array) -> Array:
    return state @ matrix if matrix.ndim == 2 else vector_times(state, matrix)
