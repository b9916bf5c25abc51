"""The ways in which people write a test of the level, a factor of a rate, a reward and a jump."""

PRELUDE = "import bisect, functools, itertools, math\nimport numpy as np\n"
HELPERS = """
def tried(function, otherwise):
    try:
        return function()
    except Exception:
        return otherwise

@functools.cache
def harmonic(n):
    return sum(1 / k for k in range(1, min(n, 12) + 1))
"""

# In these, n is the level, K and L are whole numbers from 1, and X and Y lie between 0.2 and 1.
# Each T becomes one of TESTS, and each U one of FACTORS.
TESTS = [
    *("n > K", "n >= K", "n < K", "n <= K", "n == K", "n != K", "K < n <= K + L", "not n", "bool(n - K)"),
    *("n in (K, L)", "n in {K, L, 0}", "n not in [K, L]", "n in range(K, K + L)", "n in np.array([K, L])"),
    *("n % 2 == 0", "n % 3 == 1", "n // 2 == K", "n // 2 * 2 == n", "n & 1 == 1", "divmod(n, K)[0] > 1"),
    *("abs(n - K) <= L", "n / K > 1.5", "n * X >= K", "n * n > 9 * K", "(n - K) * (n - L) > 0", "n ** 0.5 > 2.5"),
    *("n / (n + K) > X / 2", "float(n) > K", "math.log1p(n) > 1.5", "np.exp(-n / K) < X", "2 ** n > 3 * K"),
    *("n > np.int64(K)", "np.int64(n) <= K", "np.greater(n, K)", "np.isin(n, [K, L])", "np.sin(n) > 0"),
    *("isinstance(n, int) and n > K", "np.isscalar(n) and n > K", "str(n).endswith('3')", "K - n > n - L"),
    *("(n > K) & (n < K + L)", "(n < K) | (n > K + L)", "~(n > np.int64(K))", "np.logical_and(n > K, n)"),
    *("any(n == k for k in (K, L))", "(n, 1) > (K, 0)", "-n // 2 < -K", "min(n, K) == max(n - L, 0)"),
]
# From 0 to 1. Those with p cannot be tested with `if`.
FACTORS = [
    *("X", "X", "(X if T else Y)", "(X if T else Y)", "(U if T else U)", "(1 if T else 0)", "1 * T", "float(T)"),
    *("U * U", "(U + U) / 2", "(1 - U / 2)", "min(n, K) / K", "max(1 - n / K, X)", "max(0, K - n) / K"),
    *("1 / (1 + n)", "n / (n + K)", "(n + 1) / (n + 2)", "X ** n", "X ** min(n, K)", "(1 + n) ** -X"),
    *("{0: X, K: Y}.get(n, 0.5)", "[X, Y, 1][min(n, 2)]", "(X, Y)[T and 1 or 0]", "np.array([X, Y, 1])[n % 3]"),
    *("min(n // K, 3) / 3", "(n % K + 1) / K", "min(abs(n - K), L) / L", "min(round(n / 2), K) / K"),
    *("math.exp(-n / K)", "math.tanh(n)", "min(math.ceil(n / K), 2) / 2", "min(int(n * X), K) / K"),
    *("np.interp(n, [0, K, K + L], [X, 1, Y])", "np.clip(n / K, X, 1)", "np.where(T, X, Y)", "np.tanh(n / K)"),
    *("np.minimum(n, np.int64(K)) / K", "np.sign(n)", "np.heaviside(n - K, X)", "np.fmin(n, K) / K"),
    *("np.mod(n, 3) / 2", "(1 + np.cos(n)) / 2", "(3 + (-1) ** n) / 4", "np.min([n, K, L]) / K", "np.exp(-X * n)"),
    *("np.floor(min(n, 2 * K) / 2) / K", "np.sqrt(min(n, K) / K)", "np.mean(n >= np.array([K, L]))"),
    *("[X, Y, 1][bisect.bisect([K, K + L], n)]", "np.searchsorted([K, K + L], n) / 2", "harmonic(n) / 4"),
    *("((n > K) + (n > L)) / 2", "tried(lambda: 1 / n, X)", "tried(lambda: [X, Y][n], 1)", "sorted([n, 1, K])[1] / K"),
    *("tried(lambda: (n % 2 + 1) / 2, X)", "tried(lambda: min(round(n / 3), 2) / 2, X)", "tried(lambda: 1 // n, X)"),
    *("np.select([n < K, n < K + L], [X, Y], 1)", "np.minimum(n, [K, L]).sum() / (K + L)"),
    *("(n >= p.N)", "(n < p.N)", "(1 - (n == p.N) / 2)", "(n > p.N + K)", "(n <= 2 * p.c)", "(n + K != p.N)"),
    *("np.minimum(n, p.c) / p.c", "np.minimum(np.maximum(n - p.N, 0), K) / K", "np.clip(n, 1, p.N) / p.N"),
    *("(n >= p.c) * (n < p.N)", "(n / 2 >= p.c)", "1 / (1 + abs(n - p.N))", "1 / (1 + n // p.c)", "(p.c < p.N)"),
    *("p.q", "(1 - p.q)", "p.q ** n", "p.q ** min(n, K)", "np.minimum(p.q * n, 1)", "np.maximum(p.q, U)"),
    *("np.exp(-p.q * min(n, K))", "(p.q * min(n, K) > X)", "(p.q if T else 1)", "min(n, p.size) / p.size"),
]
GROWING = ["n", "n", "n * n", "n * (n - 1) / 2", "max(n - K, 0)", "np.maximum(n - p.c, 0)", "abs(n - K)", "n ** 3"]
GROWING += ["(n - p.N) ** 2", "n // 2", "math.sqrt(n)", "np.log1p(n)", "p.q * n + K", "K - n", "n * min(n, K)"]
FALLS = ["0", "max(n - 2, 0)", "n // 2", "min(n, K)", "n - min(n, 3)", "np.maximum(n - K, 0)", "int(n * X)"]
RISES = ["n + 2", "n + np.int64(3)", "max(n, min(K, 12))", "n + 1 + (n < K)", "n + 1 + n % 2", "min(n + 2, max(n, K))"]
PHASES = [[0], [0], [False, True], ["idle", "slow", "fast"], [0, 1, 2], [None, (0, 1)]]
