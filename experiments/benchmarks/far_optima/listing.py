"""All the problems, and where their best gains are stored."""

from pathlib import Path

from safe_tuner.experiments.benchmarks.far_optima.development import DEVELOPMENT
from safe_tuner.experiments.benchmarks.far_optima.held_out import HELD_OUT

PROBLEMS = DEVELOPMENT | HELD_OUT
GROUPS = {"development": list(DEVELOPMENT), "held out": list(HELD_OUT)}
FAR_OPTIMA = Path(__file__).with_name("optima.json")
