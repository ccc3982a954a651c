"""Gains that are either fixed or tuned."""

from collections.abc import Iterable, Mapping

from safe_tuner.study import checks


class NamedGains:
    """A base for controllers: every gain that is not `fixed` is a parameter."""

    def __init__(self, names: Iterable[str], fixed: Mapping[str, float] | None) -> None:
        listed = list(dict.fromkeys(names))
        self._fixed = {
            checks.known(name, listed, "fixed gain"): checks.number(value, f"fixed gain {name!r}")
            for name, value in checks.named(fixed, "fixed").items()
        }
        self.parameters = tuple(name for name in listed if name not in self._fixed)

    def gains(self, params: Mapping[str, float]) -> dict[str, float]:
        checks.exactly(params, self.parameters, "controller parameter")
        return self._fixed | dict(params)
