"""How far a trial may go. A learned prior proves nothing, so these rules stand beside it.

docs/safety.md gives each rule's measured effect.
"""

RULES = (
    "factors",
    "stride",
    "flat readings",
    "downhill",
    "first move",
    "reserve",
    "keep out",
    "back off",
    "targets",
)
