"""All the problems, and where their best gains are stored."""

from pathlib import Path

from safe_tuner.experiments.benchmarks.far_optima.development import DEVELOPMENT

PROBLEMS = DEVELOPMENT
GROUPS = {"development": list(DEVELOPMENT)}
FAR_OPTIMA = Path(__file__).with_name("optima.json")
