"""What a parameter may be, and what a metric must stay within."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, ClassVar

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError


@dataclass(frozen=True)
class Range:
    """The values that a parameter or a context may take.

    Args:
        low: The lowest.
        high: The highest.
        log: Spread them evenly in the logarithm. The range then cannot hold 0.
        step: Allow only low + k * step.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None

    def __str__(self) -> str:
        steps = f" in steps of {self.step:g}" if self.step else ""
        return f"{self.low:g} to {self.high:g}{steps}{', log-scaled' * self.log}"


@dataclass(frozen=True)
class OneOf:
    """A finite set of allowed values, such as the positions of a switch.

    Args:
        values: Two or more numbers.
        log: Measure the distances between them in the logarithm.
    """

    values: Sequence[float]
    log: bool = False

    @property
    def low(self) -> float:
        """The lowest value."""
        return min(self.values)

    @property
    def high(self) -> float:
        """The highest value."""
        return max(self.values)

    def __str__(self) -> str:
        return f"one of {', '.join(f'{value:g}' for value in self.values)}"


Domain = Range | OneOf


def checked_domain(given: Any, what: str) -> Domain:
    """Ranges are checked here and not when built, so that the message can name the parameter."""
    domain: Domain
    if isinstance(given, OneOf):
        if isinstance(given.values, str) or not isinstance(given.values, Iterable):
            raise InputError(f"{what} needs a list of values, not {given.values!r}")
        values = sorted({checks.number(value, f"a value of {what}") for value in given.values})
        if len(values) < 2:
            raise InputError(f"{what} needs at least two different values, not {values}")
        domain = OneOf(tuple(values), checks.flag(given.log, f"log of {what}"))
    else:
        domain = _checked_range(given, what)
    if domain.log and domain.low <= 0 <= domain.high:
        raise InputError(
            f"{what} is log-scaled, so {domain.low:g} to {domain.high:g} cannot hold 0"
        )
    return domain


def _checked_range(given: Any, what: str) -> Range:
    if not isinstance(given, Range):
        is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
        if not is_list or len(given) != 2:
            raise InputError(f"{what} must be (low, high), a Range or a OneOf, not {given!r}")
        given = Range(*given)
    low = checks.number(given.low, f"the lower bound of {what}")
    high = checks.number(given.high, f"the upper bound of {what}")
    if low >= high:
        raise InputError(f"{what} has reversed or equal bounds: {low} is not below {high}")
    checks.number(high - low, f"the width of {what}")
    step = None if given.step is None else checks.positive(given.step, f"the step of {what}")
    if step is not None and step > (high - low) * (1 + 1e-9):
        raise InputError(f"the step of {what}, {step:g}, is wider than its range")
    return Range(low, high, checks.flag(given.log, f"log of {what}"), step)


def in_steps(domain: Domain, step: float | None, what: str) -> Domain:
    """With only the multiples of the step, unless it already says which values it allows."""
    if not step or isinstance(domain, OneOf) or domain.step:
        return domain
    lowest = float(Decimal(repr(step)) * math.ceil(domain.low / step - 1e-9))
    if lowest + step > domain.high * (1 + 1e-9):
        raise InputError(f"{what} comes in steps of {step:g}, and {domain} holds fewer than two")
    return replace(domain, low=lowest, step=step)


def checked_value(given: Any, domain: Domain, what: str, *, allowed_only: bool = False) -> float:
    value = checks.number(given, what)
    nearest = min(max(value, domain.low), domain.high)
    if same_gain(value, nearest, domain):  # A bound that was stored as float32 may lie outside.
        value = nearest
    if not domain.low <= value <= domain.high:
        raise InputError(f"{what} is {value}, outside its range [{domain.low}, {domain.high}]")
    if allowed_only and isinstance(domain, OneOf) and value not in domain.values:
        raise InputError(f"{what} is {value}, not one of {list(domain.values)}")
    if allowed_only and isinstance(domain, Range) and domain.step:
        steps = (value - domain.low) / domain.step
        if abs(steps - round(steps)) > 1e-6:
            raise InputError(f"{what} is {value}, not {domain.low} plus steps of {domain.step}")
    return value


def holds(domain: Domain, value: float) -> bool:
    """Whether the value is one that the domain allows."""
    try:
        checked_value(value, domain, "", allowed_only=True)
    except InputError:
        return False
    return True


def nearest_allowed(domain: Domain, value: float) -> float:
    if isinstance(domain, OneOf):
        return min(domain.values, key=lambda allowed: abs(allowed - value))
    value = min(max(value, domain.low), domain.high)
    if not domain.step:
        return value
    most = int((domain.high - domain.low) / domain.step + 1e-6)
    steps = min(round((value - domain.low) / domain.step), most)
    return float(f"{domain.low + steps * domain.step:.12g}")


def same_gain(a: float, b: float, domain: Domain) -> bool:
    """Equal but for storage, as in float32, or in a display of six digits."""
    return abs(a - b) <= min(1e-5 * abs(a), 1e-3 * (domain.high - domain.low))


def same_context(a: float, b: float, domain: Domain) -> bool:
    """Equal but for the wobble of a measured condition: 5 %, and at most 2 % of its range."""
    if isinstance(domain, OneOf) or domain.step:
        return same_gain(a, b, domain)
    width = domain.high - domain.low
    return abs(a - b) <= min(max(0.05 * abs(a), 0 if domain.log else 0.002 * width), 0.02 * width)


@dataclass(frozen=True)
class Limit:
    limit: float
    sign: ClassVar[int]
    words: ClassVar[str]

    def margin(self, value: float) -> float:
        """How far `value` is from the limit: negative where it breaks it.

        Args:
            value: A reading of the metric.
        """
        return self.sign * (value - self.limit)

    def sides(self) -> list["Limit"]:
        """The one-sided limits that make it up. Each gets a model."""
        return [self]

    def entry(self) -> Any:
        """As a task file has it."""
        return {self.words.replace(" ", "_"): self.limit}

    def checked(self, what: str) -> "Limit":
        """The same limit with plain numbers, or an `InputError`.

        Args:
            what: What the error calls it.
        """
        return type(self)(checks.number(self.limit, what))

    def __str__(self) -> str:
        return f"{self.words} {self.limit:g}"


class AtMost(Limit):
    """The metric must not rise above `limit`.

    Args:
        limit: Its highest allowed value.
    """

    sign = -1
    words = "at most"


class AtLeast(Limit):
    """The metric must not fall below `limit`.

    Args:
        limit: Its lowest allowed value.
    """

    sign = 1
    words = "at least"


@dataclass(frozen=True, init=False)
class Between(Limit):
    """The metric must stay from `low` to `high`.

    Args:
        low: Its lowest allowed value.
        high: Its highest allowed value. `limit` and `sign` speak of this end.
    """

    low: float
    sign = -1

    def __init__(self, low: float, high: float) -> None:
        vars(self).update(low=low, limit=high)

    @property
    def high(self) -> float:
        """The highest allowed value."""
        return self.limit

    def margin(self, value: float) -> float:
        return min(self.high - value, value - self.low)

    def sides(self) -> list[Limit]:
        return [AtMost(self.high), AtLeast(self.low)]

    def entry(self) -> Any:
        return {"at_least": self.low, "at_most": self.high}

    def checked(self, what: str) -> Limit:
        low, high = checks.number(self.low, what), checks.number(self.high, what)
        if low >= high:
            raise InputError(f"{what} leaves no room: {low:g} is not below {high:g}")
        return Between(low, high)

    def __str__(self) -> str:
        return f"between {self.low:g} and {self.high:g}"

    def __repr__(self) -> str:
        return f"Between({self.low!r}, {self.high!r})"


class YesOrNo(Limit):
    """On a metric that is true or false. It is kept as 1 or 0, with the limit halfway."""

    def __init__(self) -> None:
        super().__init__(0.5)

    def reading(self, value: Any, what: str) -> float:
        """1 or 0. A share of several episodes counts as the bad answer.

        Args:
            value: What was told.
            what: What an error calls it.
        """
        plain = value.item() if getattr(value, "shape", None) == () else value
        share = checks.number(
            float(plain) if isinstance(plain, bool) else plain, what, finite=False
        )
        if share < 0 or share > 1:
            raise InputError(f"{what} must be true or false, not {value!r}")
        return float(self.sign < 0) if 0 < share < 1 else share

    def entry(self) -> Any:
        return type(self).__name__.lower()

    def checked(self, what: str) -> Limit:
        return self

    def __str__(self) -> str:
        return self.words

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Never(YesOrNo):
    """The metric, told as true or false, must be false."""

    sign = -1
    words = "no"


class Always(YesOrNo):
    """The metric, told as true or false, must be true."""

    sign = 1
    words = "yes"
