"""The problem of optimize_n_policy.toml, with jax.grad and optax directly.

python sweeps/optimize_with_optax.py
"""

import jax
import jax.numpy as jnp
import optax

import qjax

SYSTEM = {"arrivals": "HEA", "service": "ERS", "lam": 1.0, "mu": 2.5}
LOW, HIGH = jnp.array([1, 0.02, 0.1]), jnp.array([16, 3, 0.95])  # N, eta, theta
STEPS = 300
# Adam moves every control by about its learning rate, so each step is scaled to the control's range.
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


def cost(policy):
    N, eta, theta = policy
    measures = ["mean_in_system", "p_normal", "p_slow"]
    # A fractional N is a coin toss at that level, so it has a derivative. A traced N needs its upper bound.
    m = qjax.solve("n_policy_working_vacation", measures, {"N": 16}, N=N, eta=eta, theta=theta, **SYSTEM).measures
    return m["mean_in_system"] + 25 * (m["p_normal"] + theta**2 * m["p_slow"]) + 0.05 / eta


@jax.jit
def descend(policy, free):
    def step(carry, _):
        policy, state = carry
        updates, state = OPTIMIZER.update(jax.grad(cost)(policy) * free, state)
        return (jnp.clip(policy + updates * (HIGH - LOW), LOW, HIGH), state), None

    (policy, _), _ = jax.lax.scan(step, (policy, OPTIMIZER.init(policy)), length=STEPS)
    return policy, cost(policy)


relaxed, _ = descend((LOW + HIGH) / 2, jnp.ones(3))
# The answer must be whole: hold N at each integer nearby, and optimise eta and theta again.
nearby = jnp.clip(jnp.round(relaxed[0]) + jnp.arange(-1, 2), LOW[0], HIGH[0])
results = [descend(relaxed.at[0].set(N), jnp.array([0.0, 1.0, 1.0])) for N in nearby]
(N, eta, theta), least = min(results, key=lambda result: result[1])
print(f"N = {N:.0f}, eta = {eta:.4f}, theta = {theta:.4f}, cost = {least:.6f}")
