"""The twin that is learned from the logs of a study.

A log is checked in `reading` and stored as in `episode`. `fitting` takes the `selection` of logs,
puts them on one `clock`, replays the declared `law` on them (`law_check`, `offsets`, `mismatch`),
learns what it lacks (`pid`, `findings`) or why it fails (`causes`), probes its `feedback`, and has
the plant identified (`plant_fit`, `law_doubt`). From the logs come the `experiments` on which
candidate gains are run (`closed_loop`). The `forecast` reads their metrics (`gauging`, `scoring`)
on one `standard`, and the `open_loop`'s `margins`, which `ringing` can overrule. `reruns` predicts
each log on its own experiment.
"""
