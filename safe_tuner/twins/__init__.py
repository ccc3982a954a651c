"""Twins: cheap stand-ins for the machine, which predict metrics at gains that were never tried."""

from safe_tuner.twins.learned.twin import LearnedTwin
from safe_tuner.twins.simulated.earlier_study import EarlierStudy
from safe_tuner.twins.simulated.simulator import Simulator

__all__ = ["EarlierStudy", "LearnedTwin", "Simulator"]
