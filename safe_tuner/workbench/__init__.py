"""A study in its folder, with its task file, its log files and its results.

The command line and the page both work through this package, so they can take turns on a study.
"""

from safe_tuner.workbench.workbench import Workbench

__all__ = ["Workbench"]
