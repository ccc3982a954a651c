"""A smooth problem: the cheapest safe point is (0.6, 0.5), at a cost of 0.02."""

from safe_tuner import AtMost, Prior, Tuner

ARGUMENTS = {
    "parameters": {"a": (0.0, 1.0), "b": (0.0, 1.0)},
    "start": {"a": 0.2, "b": 0.2},
    "minimize": "cost",
    "constraints": {"load": AtMost(1.1)},
}
GIVEN = {
    "priors": {"cost": Prior(0.5, 0.3, 0.4), "load": Prior(0.8, 1.0)},
    "noise": {"cost": 0.005, "load": 0.005},
}
TOML = """minimize = "cost"
[parameters]
a = [0, 1]
b = [0, 1]
[start]
a = 0.2
b = 0.2
[constraints]
load = { at_most = 1.1 }
"""


def measure(params):
    a, b = params["a"], params["b"]
    return {"cost": (a - 0.7) ** 2 + (b - 0.6) ** 2, "load": a + b}


def tuner(trials=0, **changes):
    made = Tuner(**ARGUMENTS | changes)
    for _ in range(trials):
        trial = made.ask()
        made.tell(trial, measure(trial.params))
    return made


def path(made):
    return [list(trial.params.values()) for trial in made.trials]
