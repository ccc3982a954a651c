"""Twins whose knowledge comes from elsewhere than the machine: a simulator, or an earlier study.

A `simulator` runs each `simulation` on `workers`, at the gains that `placement` chooses; an
`earlier_study` has its results already. Both keep them as `samples`, lay a `surrogate` through each
metric, and bring those into line with the real trials by `calibration`.
"""
