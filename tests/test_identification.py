"""Identification from arrays alone, against plants that SciPy and python-control simulate."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

from safe_tuner.identification.curve import Curve
from safe_tuner.identification.observer import Observer, conditions
from safe_tuner.identification.recording import NotIdentifiable, Recording
from safe_tuner.identification.summary import summarise
from safe_tuner.identification.transfer import TransferFit

DT = 0.1
# The numerator and the denominator in s, the dead time, and a PI law that holds the plant.
PLANTS = {
    "lags": ((2,), (3, 4, 1), 0.7, (0.5, 0.15)),
    "dead time": ((-3,), (0.4, 1), 2.5, (-0.08, -0.05)),
    "integrating": ((0.5,), (1, 1, 0), 0.3, (0.8, 0.08)),
    "unstable": ((1,), (2, -1), 0.2, (3.0, 0.6)),
    "resonant": ((16,), (1, 1.4, 16.4, 16), 0.2, (0.15, 0.2)),
    "inverse": ((-1.5, 1), (2, 3, 1), 0.0, (0.4, 0.15)),
}


def sampled(numerator, denominator, delay):
    b, a, _ = cont2discrete((numerator, denominator), DT)
    return np.append(np.zeros(round(delay / DT)), b[0]), a


def closed_loop(name, seed, rows=400, noise=0.005, load=0.0):
    """Cut from a longer run, so that it begins in motion; and at an operating point of its own."""
    *plant, (kp, ki) = PLANTS[name]
    (b, a), rng = sampled(*plant), np.random.default_rng(seed)
    law, summing = np.array([kp + ki * DT, -kp]) * rng.uniform(0.8, 1.2), [1, -1]
    time = np.arange(-15, rows)
    goal = rng.uniform(-0.5, 0.5) + (time >= 60) * rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)
    loads, noises = load * (time >= 0.6 * rows), rng.normal(0, noise, len(time))
    above, below = np.convolve(law, b), np.convolve(summing, a)
    closed = above + np.pad(below, (0, len(above) - len(below)))
    error = lfilter(below, closed, goal - noises) - lfilter(np.convolve(summing, b), closed, loads)
    output, action = goal - error + rng.uniform(-50, 50), lfilter(law, summing, error) + 7 * seed
    return Recording(DT, output[None, 15:], action[None, 15:], [60 * DT])


def bump(b, a, levels, curve=lambda u: u, seed=0):
    action = np.repeat(levels, 100).astype(float)
    output = lfilter(b, a, curve(action) - curve(action[0]))
    output += np.random.default_rng(seed).normal(0, 0.002 * np.ptp(output), len(output))
    return Recording(DT, output[None], action[None], 100 * DT * np.arange(1, len(levels)))


def assert_covers(plants, b, a, frequencies, widest=0.15):
    delays = np.exp(-1j * DT * frequencies)
    truth = np.polyval(b[::-1], delays) / np.polyval(a[::-1], delays)
    errors = np.log(plants.response(1j * DT * frequencies)[:, 0, 0] / truth)
    assert (np.abs(errors.mean(axis=0)) < 3 * errors.std(axis=0)).all()
    assert (errors.std(axis=0) < widest).all()


def described(logs):
    plants = TransferFit(logs, DT).draw(24, np.random.default_rng(0), plain=True)
    return summarise(plants, plants, 40.0, ["y"], ["u"])


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


@pytest.mark.parametrize("name", PLANTS)
def test_each_log_has_its_own_start_length_and_operating_point(name):
    logs = [closed_loop(name, seed, rows) for seed, rows in enumerate([400, 300, 550])]
    plants = TransferFit(logs, DT).draw(16, np.random.default_rng(0))
    assert_covers(plants, *sampled(*PLANTS[name][:3]), np.array([0.3, 0.6, 1.2]))


def test_a_step_in_the_load_is_not_taken_for_the_plant():
    logs = [closed_loop("lags", seed, load=0.8) for seed in range(2)]
    plants = TransferFit(logs, DT).draw(16, np.random.default_rng(0))
    assert_covers(plants, *sampled(*PLANTS["lags"][:3]), np.array([0.3, 1.0]), widest=0.08)


def test_more_noise_gives_more_doubt():
    def doubt(noise):
        fit = TransferFit([closed_loop("lags", 0, noise=noise)], DT)
        return fit.draw(16, np.random.default_rng(0)).response(np.array([0.15j])).std()

    assert doubt(0.05) > 3 * doubt(0.002)


def test_the_summary_gives_the_textbook_figures():
    lags, integrating, unstable, resonant, inverse = (
        described([closed_loop(name, seed, noise=0.002) for seed in range(3)])
        for name in ("lags", "integrating", "unstable", "resonant", "inverse")
    )
    assert holds(lags.gain, 2) and holds(lags.dead_time, 0.7)
    assert all(map(holds, lags.time_constants, [3, 1])) and len(lags.time_constants) == 2
    assert integrating.paths[0].integrators == 1 and holds(integrating.gain, 0.5)
    assert holds(unstable.time_constants[0], -2) and "unstable" in str(unstable)
    assert holds(resonant.resonances[0].frequency, 4) and holds(
        resonant.resonances[0].damping, 0.05
    )
    assert holds(inverse.paths[0].zeros[0], -1.5) and "inverse response" in str(inverse)
    for name, plant in (("lags", lags), ("unstable", unstable), ("resonant", resonant)):
        truth = control.tf(*PLANTS[name][:2])(0.8j) * np.exp(-0.8j * PLANTS[name][2])
        assert plant.to_control()(0.8j) == pytest.approx(truth, rel=0.03)


def test_a_bump_test_shows_heating_against_cooling():
    b, a = sampled((2,), (1, 1), 0.3)
    log = bump(b, a, [0, 4, -3, 2, -5, 5, -1], lambda u: np.where(u > 0, u, u / 4))
    plants = TransferFit([log], DT).draw(16, np.random.default_rng(0))
    moves = np.diff(plants.curved(np.array([[[-4.0, 0.0, 4.0]]]))[0])
    gains = moves / 4 * plants.response(np.array([1e-3j]))[:, 0, 0].real
    assert gains.mean(axis=0) == pytest.approx([0.5, 2], rel=0.08)
    assert (
        TransferFit([bump(b, a, [0, 4, -3, 2])], DT).draw(2, np.random.default_rng(0)).curve is None
    )


def test_an_input_that_dips_a_hair_below_zero_gets_no_piece_of_its_own():
    (knots,) = Curve.over([np.linspace(-0.1, 30, 500)[None]]).knots
    assert np.diff(knots).min() > 1


def test_a_log_that_the_others_contradict_is_named():
    logs = [closed_loop("lags", seed) for seed in range(3)]
    assert TransferFit(logs, DT).odd == []
    assert TransferFit([logs[0], closed_loop("inverse", 5), *logs[1:]], DT).odd == [1]


def test_a_signal_that_ignores_the_input_is_refused():
    b, a = sampled(*PLANTS["lags"][:3])
    log, time = bump(b, a, [0, 1, 0]), DT * np.arange(300)
    cooling = np.exp(-time / 4) + np.random.default_rng(0).normal(0, 0.002, 300)
    with pytest.raises(NotIdentifiable, match="too little of how the plant answers"):
        TransferFit([replace(log, outputs=cooling[None])], DT)


def test_one_such_signal_among_others_is_refused_only_if_it_is_fed_back():
    b, a = sampled(*PLANTS["lags"][:3])
    log, time = bump(b, a, [0, 1, 0]), DT * np.arange(300)
    cooling = np.exp(-time / 4) + np.random.default_rng(0).normal(0, 0.002, 300)
    both = replace(log, outputs=np.vstack([log.outputs, cooling]))

    def feeding_back(*gains):
        return [replace(both, feedback=lambda w: np.multiply.outer([gains], np.ones(len(w))))]

    assert TransferFit(feeding_back(-0.01, 0), DT).misfit < 0.05
    with pytest.raises(NotIdentifiable, match="too little of how the plant answers the action"):
        TransferFit(feeding_back(-0.01, -0.01), DT)


def test_an_input_that_never_moves_is_refused():
    with pytest.raises(NotIdentifiable, match="action never moves"):
        TransferFit([Recording(DT, np.arange(50.0)[None], np.ones((1, 50)))], DT)


@pytest.mark.parametrize("name", ["dead time", "unstable"])
def test_a_start_and_its_disturbance_repeat_the_log_on_every_draw(name):
    log = closed_loop(name, 1, rows=200, load=0.05)
    plants = TransferFit([log, closed_loop(name, 2)], DT).draw(4, np.random.default_rng(0))
    ((start, disturbance),) = Observer(plants, np.ones(1), 200).explain([(log.outputs, log.inputs)])

    def replay(time, _, inputs):
        inputs[:] = log.inputs[0, time]

    outputs, *_ = plants.run(conditions([start], [disturbance], 200), replay, 1)
    assert np.abs(outputs[0, :, 0] - log.outputs).max() < 1e-5


def with_play(width, count):
    b, a = sampled((1.2,), (1.44, 3, 1), 0.4)

    def log(seed, kp, ki):
        state, place, integral, level, rows = np.zeros(len(b) - 1), 0.0, 0.0, 0.0, []
        for row, noise in enumerate(np.random.default_rng(seed).normal(0, 0.05, 300)):
            error = 10 * (row >= 20) - level - noise
            integral += ki * error
            rows.append((level + noise, action := kp * error + integral))
            place = np.median([place, action - width / 2, action + width / 2])
            (level,), state = lfilter(np.append(b[1:], 0), a, [place], zi=state)
        output, action = np.array(rows).T
        return Recording(DT, output[None], action[None], [20 * DT])

    ran = [(0.4, 0.015), (0.4, 0.017), (0.92, 0.035), (1.34, 0.038), (1.52, 0.042)][:count]
    return described([log(seed, *gains) for seed, gains in enumerate(ran)])


def test_backlash_of_half_the_actions_move_is_found():
    plant = with_play(5.0, 4)
    assert plant.backlash == pytest.approx({"u": 5.0}, rel=0.1) and holds(plant.gain, 1.2)


@pytest.mark.parametrize(("width", "count"), [(1.0, 3), (1.0, 5), (3.0, 4)])
def test_backlash_in_closed_loop_is_not_taken_for_a_curve_or_slow_poles(width, count):
    plant = with_play(width, count)
    assert plant.backlash == pytest.approx({"u": width}, rel=0.1)
    assert plant.gain.mean == pytest.approx(1.2, rel=0.05) and not plant.curves


@pytest.mark.parametrize("width", [0.0, 0.15, 0.4])
def test_backlash_is_found_and_not_taken_for_a_lower_gain(width):
    def play(actions):
        places = [np.ravel(actions)[0]]
        for action in np.ravel(actions):
            places.append(np.median([places[-1], action - width / 2, action + width / 2]))
        return np.array(places[1:])

    b, a = sampled(*PLANTS["lags"][:3])
    logs = [bump(b, a, [1, 2, 1.5, 2, 0, 0.6], play), bump(b, a, [1, 0.5, 1.5, 1], play, 1)]
    plant = described(logs)
    assert plant.backlash == pytest.approx({"u": width} if width else {}, rel=0.1)
    assert holds(plant.gain, 2) and not plant.curves
    assert ("without effect" in str(plant)) == bool(width)

    plants, log = TransferFit(logs, DT).draw(4, np.random.default_rng(0), plain=True), logs[0]
    ((start, _),) = Observer(plants, np.ptp(log.outputs, axis=1), log.rows).explain(
        [(log.outputs, log.inputs)]
    )
    outputs, *_ = plants.run(
        conditions([start], [], log.rows), lambda row, _, u: u.fill(log.inputs[0, row]), 1
    )
    assert np.abs(outputs[0, :, 0].mean(axis=0) - log.outputs[0]).max() < 0.06
