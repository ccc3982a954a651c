"""What the logs show of a PID beyond its declaration.

`learning` leads. It first tries the `variants` that differ in a choice, such as the anti-windup.
If those do not explain the action, it fits the `linear_part` by regression, refines that and finds
the rest by running the law (`refinement`), and reads the gains' `units` from how they act. Both
fits weigh their errors by `scales`. `words` tells the user what was found.
"""
