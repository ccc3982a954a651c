"""Optional settings of a study. Each is checked when it is built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

PerParameter = float | Mapping[str, float]

_FIRST_STEPS = 1.2, 3  # the strides of a twin with no trust, and with all


def _set(settings: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(settings, name, value)


def _per_parameter(given: Any, what: str, *, or_zero: bool = False) -> PerParameter:
    if not isinstance(given, Mapping):
        return checks.positive(given, what)
    return {
        name: checks.positive(value, f"{what} of {name!r}", or_zero=or_zero)
        for name, value in checks.named(given, what).items()
    }


@dataclass(frozen=True)
class Prior:
    """A Gaussian-process prior of one metric, in the user's units, used exactly as given.

    Args:
        lengthscale: One number, or one per parameter (in decades for a log-scaled range).
        variance: Of the metric about its mean, before any trial.
        mean: By default the metric's limit, or its first measurement if it has no limit.
        kernel: "rbf", "matern52" or a GPyTorch kernel, which may bring its own lengthscale and
            variance.
    """

    lengthscale: PerParameter | None = None
    variance: float | None = None
    mean: float | None = None
    kernel: Any = "matern52"

    def __post_init__(self) -> None:
        if self.lengthscale is not None:
            _set(self, lengthscale=_per_parameter(self.lengthscale, "the prior's lengthscale"))
        if self.variance is not None:
            _set(self, variance=checks.positive(self.variance, "the prior's variance"))
        if self.mean is not None:
            _set(self, mean=checks.number(self.mean, "the prior's mean"))
        if isinstance(self.kernel, str):
            checks.known(self.kernel, ("rbf", "matern52"), "kernel")
            if self.lengthscale is None or self.variance is None:
                raise InputError(f"a {self.kernel} prior needs a lengthscale and a variance")
        elif not hasattr(self.kernel, "named_sub_kernels"):
            raise InputError(f"kernel must be a name or a GPyTorch kernel, not {self.kernel!r}")


@dataclass(frozen=True)
class BetaSchedule:
    """beta_n = B + R sqrt(2 (ln(e / delta) + gamma_n)) of arXiv:2402.15347, as `beta=`.

    Args:
        norm_bound: B, a bound on the RKHS norm of the margin divided by the prior's standard
            deviation.
        noise_bound: R, in multiples of the noise standard deviation that the model uses.
        delta: The accepted chance that any trial of the study breaks a given limit.
    """

    norm_bound: float
    noise_bound: float = 1.0
    delta: float = 0.01

    def __post_init__(self) -> None:
        _set(
            self,
            norm_bound=checks.positive(self.norm_bound, "norm_bound"),
            noise_bound=checks.positive(self.noise_bound, "noise_bound", or_zero=True),
            delta=checks.probability(self.delta, "delta"),
        )


@dataclass(frozen=True)
class Lipschitz:
    """Bounds on a metric that certify gains without a model.

    Args:
        slope: The most that the metric changes per unit of distance. One slope goes with the
            Euclidean distance; a slope per parameter with the sum of their effects.
        noise_bound: The most by which a reading is off.
    """

    slope: PerParameter
    noise_bound: float = 0.0

    def __post_init__(self) -> None:
        _set(
            self,
            slope=_per_parameter(self.slope, "the Lipschitz slope", or_zero=True),
            noise_bound=checks.positive(self.noise_bound, "noise_bound", or_zero=True),
        )


@dataclass(frozen=True)
class Safety:
    """How gains are certified. docs/safety.md says what each setting promises.

    Args:
        probability: The chance with which a certified trial keeps a limit, in place of `beta`.
        never_shrink: Once certified, always certified. It needs explicit priors and noise.
        lipschitz: Metric -> the `Lipschitz` bounds that certify its limit in place of the model.
        max_step: Parameter -> how far a trial may lie from the latest that kept the limits.
        self_checks: Whether to watch for surprises, faulty readings, an unsafe start and a changed
            plant.
        first_step: The factor by which the first new gains may differ from the start, if a learned
            twin reproduces the start's log. It needs a limit on a stability margin.
        aims: Limited metric -> a tighter value, which the start need not keep. Trials move towards
            it and then keep to it; one that misses it is no violation.
    """

    probability: float | None = None
    never_shrink: bool = False
    lipschitz: Mapping[str, Lipschitz] = field(default_factory=dict)
    max_step: Mapping[str, float] = field(default_factory=dict)
    self_checks: bool = True
    first_step: float | None = None
    aims: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.first_step is not None:
            _set(self, first_step=checks.number(self.first_step, "first_step"))
            if not _FIRST_STEPS[0] <= self.first_step <= _FIRST_STEPS[1]:
                raise InputError(
                    f"first_step must be a factor from {_FIRST_STEPS[0]} to {_FIRST_STEPS[1]}, not "
                    f"{self.first_step:g}"
                )
        aims = checks.named(self.aims, "aims").items()
        _set(self, aims={name: checks.number(aim, f"the aim of {name!r}") for name, aim in aims})
        if self.probability is not None:
            _set(self, probability=checks.probability(self.probability, "probability", above=0.5))
        _set(
            self,
            never_shrink=checks.flag(self.never_shrink, "never_shrink"),
            self_checks=checks.flag(self.self_checks, "self_checks"),
            lipschitz=checks.named(self.lipschitz, "lipschitz"),
            max_step=_per_parameter(checks.named(self.max_step, "max_step"), "max_step"),
        )
        for name, bound in self.lipschitz.items():
            if not isinstance(bound, Lipschitz):
                raise InputError(f"lipschitz of {name!r} must be a Lipschitz, not {bound!r}")


@dataclass(frozen=True)
class Method:
    """A way to choose the next trial, with its options.

    Args:
        name: One of those in docs/methods.md.
        lines: Search that many random lines through safe points (LineBO) in place of the whole box.
        grid: Search that many values per parameter in place of the whole box.
        lipschitz: The constant with which SafeOpt and StageOpt find expanders.
        expansion_trials: The length of StageOpt's first stage.
    """

    name: str = "ise-bo"
    lines: int = 0
    grid: int = 0
    lipschitz: float | None = None
    expansion_trials: int = 20

    def __post_init__(self) -> None:
        _set(
            self,
            lines=checks.whole(self.lines, "lines"),
            grid=checks.whole(self.grid, "grid", least=2 if self.grid else 0),
            expansion_trials=checks.whole(self.expansion_trials, "expansion_trials"),
        )
        if self.lipschitz is not None:
            _set(self, lipschitz=checks.positive(self.lipschitz, "lipschitz", or_zero=True))
        if self.lines and self.grid:
            raise InputError(f"give lines or grid, not both ({self.lines} and {self.grid})")
        if self.lines > 100:
            raise InputError(f"lines is {self.lines}; at most 100 are supported")
