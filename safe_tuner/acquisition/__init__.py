"""What a trial is worth, and the search for the one that is worth most."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from safe_tuner.acquisition.botorch_ise import InformationSafeExploration

__all__ = ["InformationSafeExploration"]


def __getattr__(name: str) -> Any:
    # Lazy: importing BoTorch takes seconds.
    if name in __all__:
        return getattr(import_module("safe_tuner.acquisition.botorch_ise"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
