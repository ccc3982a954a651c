"""Problems whose best safe gains lie on a limit, and far from the start.

`machine`, `linear` and `arm` have the physics, `laws` the controllers, `margins` their stability,
and `problem` what a trial is. `development` and `held_out` list the problems, `optima` searches
for their best gains, and `study` is the benchmark.
"""
