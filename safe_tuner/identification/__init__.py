"""System identification: from logs of a plant's inputs and outputs to draws of that plant.

It takes arrays, and knows nothing of studies, twins or control laws. `TransferFit` fits
transfer functions with dead time: it turns each `recording` into `spectra`, `search`es the
`family`s of models by `least_squares` under a fitted `noise` spectrum, and finds `upsets`, a
static `curve` and `backlash`. Where the whole state is logged, `whole_state` fits that instead.
Both give `plants`. The `observer` finds how a log began and what disturbed it. `summary` reduces
the draws to the `readout` that an engineer sees.

Shapes name s draws, l logs, p outputs, a inputs, x states, n rows and k frequencies.
"""
