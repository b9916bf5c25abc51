"""The kinds of parameter that a model can declare."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from qjax.errors import InputError
from qjax.limits import LARGEST_VALUE, MAX_THRESHOLD, PRINT_ROUNDING, SMALLEST_VALUE


@dataclass(frozen=True)
class Parameter:
    kind: ClassVar[str]
    is_number: ClassVar[bool] = False  # one number a point
    is_count: ClassVar[bool] = False
    is_process: ClassVar[bool] = False
    shapes_states: ClassVar[bool] = False  # each value is compiled apart
    doc: str = ""
    _: KW_ONLY
    default: Any = None
    optional: bool = False

    @property
    def required(self) -> bool:
        return self.default is None and not self.optional

    def describe(self) -> str:
        """The values that it can take, in words that follow "must be"."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Real(Parameter):
    """A number from `low` to `high`."""

    kind = "real"
    is_number = True
    low: float | None = 0
    high: float | None = None
    positive: bool = False
    at_most: str | None = None

    @property
    def span(self) -> tuple[float, float]:
        low = -LARGEST_VALUE if self.low is None else self.low
        return max(low, SMALLEST_VALUE) if self.positive else low, LARGEST_VALUE if self.high is None else self.high

    @property
    def example(self) -> float:
        return min(max(1.0, self.span[0]), self.span[1])

    def allows(self, values: Any) -> Any:
        """For NumPy or JAX arrays. It leaves `at_most` out."""
        low, high = self.span
        return (values >= low) & (values <= high) & ((abs(values) >= SMALLEST_VALUE) | (values == 0))

    def refusal(self, name: str, value: float) -> InputError:
        """The error for one number that it does not allow."""
        extreme = 0 < abs(value) < SMALLEST_VALUE or LARGEST_VALUE < abs(value) < math.inf
        size = f", between {SMALLEST_VALUE:g} and {LARGEST_VALUE:g} in size" if extreme else ""
        return InputError(f"{name} must be {self.describe()}{size}; got {value:.15g}.")

    def describe(self, noun: str = "a number") -> str:
        low, high = self.low, self.at_most or self.high
        limits = "" if low is None else f" above {low:g}" if self.positive and low == 0 else f" from {low:g}"
        if high is not None:
            limits += (" to " if limits.startswith(" from") else " up to ") + (high if self.at_most else f"{high:g}")  # type: ignore[operator]
        return noun + limits + (" up" if high is None and limits.startswith(" from") else "")


@dataclass(frozen=True, kw_only=True)
class Threshold(Real):
    """A count at which a policy changes. It is data: compare the state with it, and multiply a rate by the result."""

    kind = "threshold"
    is_count = True
    low: float | None = 1
    high: float | None = MAX_THRESHOLD
    whole: bool = False

    def allows(self, values: Any) -> Any:
        return super().allows(values) & (values == values.round()) if self.whole else super().allows(values)

    def describe(self, noun: str = "a number") -> str:
        return super().describe("a whole number" if self.whole else noun)


@dataclass(frozen=True, kw_only=True)
class Size(Real):
    """A whole number that shapes the states. A model sees it as an int, and is compiled for each value."""

    kind = "size"
    is_count = True
    shapes_states = True
    low: float | None = 1
    high: float | None = MAX_THRESHOLD

    def allows(self, values: Any) -> Any:
        return super().allows(values) & (values == values.round())

    def describe(self, noun: str = "a whole number") -> str:
        return super().describe(noun)


@dataclass(frozen=True, kw_only=True)
class Array(Real):
    """A vector or matrix. `shape` holds lengths, or names that stand for one length wherever they appear.

    If `stochastic`, it sums to 1 along its last axis.
    """

    kind = "array"
    is_number = False
    shape: tuple[int | str, ...] = ("m",)
    stochastic: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def allows_rows(self, rows: Any) -> Any:
        good = self.allows(rows).all(-1)
        return good & (abs(rows.sum(-1) - 1) <= PRINT_ROUNDING) if self.stochastic else good

    def check(self, name: str, array: Any) -> None:
        """Raise for the first row of one plain array that it does not allow."""
        rows = array.reshape(-1, array.shape[-1]) if array.size else ()
        for number, row in enumerate(rows, start=1):
            if not self.allows_rows(row):
                place = f"row {number} is" if array.ndim > 1 else "got"
                raise InputError(f"{name} must be {self.describe()}; {place} {row.tolist()!r:.200}.")

    def describe(self, noun: str = "numbers") -> str:
        sums = f"probabilities {'whose rows' if self.ndim > 1 else 'that'} sum to 1"
        return f"{' by '.join(map(str, self.shape))} {sums if self.stochastic else super().describe(noun)}"

    @property
    def span(self) -> tuple[float, float]:
        return (0, 1) if self.stochastic else super().span


@dataclass(frozen=True, kw_only=True)
class Choice(Parameter):
    """One of `options`. A model sees the value itself."""

    kind = "choice"
    shapes_states = True
    options: tuple[Any, ...]

    def describe(self) -> str:
        return " or ".join(map(str, self.options))


@dataclass(frozen=True, kw_only=True)
class Arrivals(Parameter):
    """A MAP. `rate` names the parameter that rescales it, and is the process's own rate if it is not given.

    With two names there are two classes, `p.arrivals[0]` and `p.arrivals[1]`: an MMAP, or a MAP split at random.
    """

    kind = "arrivals"
    is_process = True
    rate: str | tuple[str, str] | None = None

    def describe(self) -> str:
        return f"a MAP{', an MMAP' if isinstance(self.rate, tuple) else ''} or one of ERA, EXA, HEA, MNA, MPA"


@dataclass(frozen=True, kw_only=True)
class Service(Parameter):
    """A PH distribution. `rate` is as for `Arrivals`."""

    kind = "service"
    is_process = True
    rate: str | None = None

    def describe(self) -> str:
        return "a PH or one of ERS, EXS, HES"


def rate_names(name: str, process: Arrivals | Service) -> tuple[str, ...]:
    """The names under which the rates of a process's classes are found."""
    return process.rate if isinstance(process.rate, tuple) else (process.rate or f"{name}.rate",)
