"""The kinds of measure that a model can declare.

A function of a state takes `(s, p)`. To pick transitions, give a label, a tuple of labels, or a function of `(t, p)`,
where `t` has `label`, `before` and `after`.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

OfState = Callable[[Any, Any], Any]
PICKER_FIELDS = ("transitions", "start", "stop", "given", "counted", "after")
Picker = str | tuple[str, ...] | Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Measure:
    _: KW_ONLY
    doc: str = ""
    default: bool = True


@dataclass(frozen=True, eq=False)
class Mean(Measure):
    """The long-run mean of a reward of the state. At high levels it may grow at most as the square of the level."""

    reward: OfState


@dataclass(frozen=True, eq=False)
class Flow(Measure):
    """How often some transitions happen, per unit of time. A function may give each a weight."""

    transitions: Picker


@dataclass(frozen=True, eq=False)
class Ratio(Measure):
    """One measure over another. Each is a name, or a measure that needs none."""

    above: str | Measure
    below: str | Measure


@dataclass(frozen=True, eq=False)
class Formula(Measure):
    """`function(m, p)` of arrays: other measures and the numeric parameters.

    With `argument`, it takes a whole number as well, and is asked for as in `name(3)`. Set
    `steady_only=False` if it holds at every moment, as a sum of means does; then `transient` gives it too.
    """

    function: Callable[..., Any]
    argument: str | None = None
    steady_only: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class Share(Measure):
    """`name(k)` is the share of time in which `key(s, p)` is the whole number k.

    With `after`, it is the share of those transitions that lead to such a state. The key must not grow with the level.
    """

    key: OfState
    after: Picker | None = None
    argument: str = field(default="k", kw_only=True)


@dataclass(frozen=True, eq=False)
class Law(Measure):
    """A random variable X, which gives `mean_X`, `var_X` and more. `doc` names it, and `default` is for its mean."""

    default: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Period(Law):
    """The time from a `start` transition to the next `stop`; if `given` is set, among those whose stop it picks."""

    start: Picker
    stop: Picker
    given: Picker | None = None


@dataclass(frozen=True, eq=False)
class Count(Law):
    """The number of `counted` transitions after a `start`, up to and including the next `stop`."""

    counted: Picker
    start: Picker
    stop: Picker


@dataclass(frozen=True, eq=False)
class Wait(Law):
    """The time in the model's `Queue`, among the arrivals that `given` picks. `service` adds their service time."""

    given: Picker | None = None
    service: bool = False


@dataclass(frozen=True, eq=False)
class Occupancy(Law):
    """The level less `minus`, over the time in which `given` holds."""

    given: OfState | None = None
    minus: int = 0


@dataclass(frozen=True, eq=False)
class DecayRate(Measure):
    """The spectral radius of R."""


@dataclass(frozen=True, eq=False)
class Queue:
    """Declares that the level counts customers who are served first come, first served.

    `arrival` is the label of the transitions that bring them. `serving(s, p)` maps the label of each transition that
    ends a service to the number of such services under way. Waiting customers take free servers in that order.
    """

    arrival: str
    serving: Callable[[Any, Any], Mapping[str, int]]

    def waiting(self, state: Any, p: Any) -> int:
        return state[0] - sum(self.serving(state, p).values())

    def joins(self, transition: Any, p: Any) -> bool:
        return transition.label == self.arrival and transition.after[0] > transition.before[0]

    def measures(self) -> dict[str, Measure]:
        customers = Flow(self.joins)
        delayed = Flow(lambda t, p: self.joins(t, p) and self.waiting(t.after, p) > 0)
        return {
            "mean_in_queue": Mean(self.waiting, doc="Mean number of customers waiting."),
            "mean_wait": Ratio("mean_in_queue", customers, doc="Mean time before service starts."),
            "mean_sojourn": Ratio("mean_level", customers, doc="Mean time in the system."),
            "p_wait": Ratio(delayed, customers, doc="Share of customers who have to wait."),
            "mean_wait_given_wait": Ratio("mean_in_queue", delayed, doc="Mean wait of the customers who have to wait."),
            "wait": Wait(doc="the time before service starts"),
            "sojourn": Wait(service=True, doc="the time in the system"),
        }


LEVEL_MEASURES: dict[str, Measure] = {
    "level": Occupancy(doc="the level"),
    "decay_rate": DecayRate(doc="Ratio of the probabilities of successive high levels.", default=False),
}
