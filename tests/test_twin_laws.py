"""What the logs show of a law."""

import control
import numpy as np
import pytest
from firmware_logs import (
    ACTING,
    DT,
    METRICS,
    PLANT,
    ROWS,
    Z,
    plain_twin,
    record,
    small_study,
    typed,
)

from safe_tuner import AtLeast, AtMost, InputError, SafetyWarning, Tuner
from safe_tuner.controllers import PID, Cascade, MultiLoop
from safe_tuner.experiments.benchmarks.firmware import Firmware, average, smoothing
from safe_tuner.rollout import IAE
from safe_tuner.twins import LearnedTwin


def fitted(firmware, *more, law=None):
    twin = plain_twin(firmware, law)
    ran = [typed(firmware, *factors) for factors in [(1, 1, 1), (1.2, 0.9, 1.1), *more]]
    logs = [twin.read(record(firmware, gains))[1] for gains in ran]
    return twin.fit([(n, ran[n - 1], {}, "safe", log) for n, log in enumerate(logs, 1)])


def true_error(firmware, gains):
    return plain_twin(firmware).read(record(firmware, gains))[0]["error"]


def phase_margin(loop):
    frequencies = np.geomspace(1e-3, np.pi / DT, 20_000)
    gain = loop(np.exp(1j * DT * frequencies))
    return np.abs(np.angle(-gain[np.flatnonzero(np.diff(np.abs(gain) > 1))], deg=True)).min()


def true_phase_margin(firmware, gains):
    above, below = (np.polynomial.Polynomial(p) for p in firmware.feedback(gains, DT))
    return phase_margin(lambda z: above(1 / z) / below(1 / z) * PLANT(z))


@pytest.mark.parametrize(
    ("firmware", "found"),
    [
        (Firmware(weights=(0, 0)), {"setpoint_weight=0.0", 'operating_point="first"'}),
        (
            Firmware((1 / 255,) * 3, rate=smoothing(3), windup="rests", limits=(-7, 7)),
            {"scale=0.003922", "derivative_filter=1.5"},
        ),
        (
            Firmware(weights=(1, 1), windup="tracks", limits=(-12, 12)),
            {"derivative_weight=1.0", 'anti_windup="back_calculation"'},
        ),
        (
            Firmware(goal=smoothing(4), rate=smoothing(1), weights=(1, 1)),
            {"setpoint_filter=2.0", "derivative_filter=0.5", "derivative_weight=1.0"},
        ),
        (
            Firmware(has_times=True, rate_by_td=0.5),
            {
                'form="standard", names={"gain": "kp", "ti": "ki", "td": "kd"}',
                "derivative_ratio=0.5",
            },
        ),
        (Firmware(zone=6, is_bang_bang=True, limits=(-12, 12)), {'outside_zone="full"'}),
    ],
)
def test_a_law_is_found_and_predicts_other_gains(firmware, found):
    forecast, other = fitted(firmware), typed(firmware, 1.4, 1.3, 1.8)
    assert found <= forecast.plant().law.keys()
    draws = forecast.draws(other)
    assert np.median(draws["error"]) == pytest.approx(true_error(firmware, other), rel=0.05)
    assert draws["phase_margin"].mean() == pytest.approx(true_phase_margin(firmware, other), abs=2)


def test_a_limit_of_the_integral_is_found_once_a_log_reaches_it():
    firmware = Firmware(clamp=(-5.5, 5.5))
    assert "integral_limits" not in str(fitted(firmware).plant())
    forecast = fitted(firmware, (1, 2.2, 1))
    assert not forecast.left_out
    assert "integral_limits=(-inf, 25.5)" in forecast.plant().law


@pytest.mark.parametrize("units", [(1, 1, 1), (0.1, 0.1 / 60, 6)])
@pytest.mark.parametrize("slew", [0.8, 3.0])
def test_a_slew_limit_is_found_and_predicts_other_gains(units, slew):
    firmware, twin = Firmware(units), plain_twin(Firmware())
    ran, bold = [typed(firmware), typed(firmware, 1.2, 0.9, 1.1)], typed(firmware, 2, 2, 1.5)
    logs = [twin.read(record(firmware, gains, slew=slew))[1] for gains in ran]
    forecast = twin.fit([(n + 1, ran[n], {}, "safe", log) for n, log in enumerate(logs)])
    assert f"slew_limit={slew}" in forecast.plant().law and not forecast.left_out
    truth, draws = twin.read(record(firmware, bold, slew=slew))[0], forecast.draws(bold)
    assert draws["overshoot"].mean() == pytest.approx(truth["overshoot"], abs=0.01)
    assert draws["phase_margin"].mean() == pytest.approx(true_phase_margin(firmware, bold), abs=2)


def test_a_slew_limit_that_the_integral_tracks_is_found():
    def log(gains):
        rows = [(50.0, 50.0, 20.0)] * 4
        for row in range(ROWS):
            goal, (before, last, action) = 50.0 + 10 * (row >= 20), rows[-1]
            reading = 50 + 0.95 * (last - 50) + 0.1 * (rows[-4][2] - 20)
            error = goal - reading
            change = gains["kp"] * (error - before + last) + gains["ki"] * DT * error
            rows.append((goal, reading, action + np.clip(change, -0.6, 0.6)))
        columns = dict(zip(("r", "y", "action"), np.array(rows[4:]).T, strict=True))
        return columns | {"time": DT * np.arange(ROWS)}

    twin = plain_twin(Firmware(), PID("y", "r", {"kd": 0}))
    ran, bold = {"kp": 0.8, "ki": 0.15}, {"kp": 1.0, "ki": 0.3}
    forecast = twin.fit([(1, ran, {}, "safe", twin.read(log(ran))[1])])
    assert {"slew_limit=1.2", 'anti_windup="velocity"'} <= forecast.plant().law.keys()
    truth = twin.read(log(bold))[0]["overshoot"]
    assert forecast.draws(bold)["overshoot"].mean() == pytest.approx(truth, abs=0.02)


def test_the_ramp_of_an_integral_is_no_slew_limit():
    firmware, twin = Firmware(weights=(0, 0)), plain_twin(Firmware())
    act, rows = firmware.start(ACTING, DT, 0.0), [(0.0, 0.0, 0.0)] * 8
    for row in range(ROWS):
        goal, reading = float(row >= 20), 0.9 * rows[-1][1] + 0.1 * rows[-8][2]
        rows.append((goal, reading, act(goal, reading)))
    log = dict(zip(("r", "y", "action"), np.array(rows).T, strict=True))
    stored = twin.read(log | {"time": DT * np.arange(len(rows))})[1]
    law = twin.fit([(1, ACTING, {}, "safe", stored)]).plant().law
    assert "setpoint_weight=0.0" in law and "slew" not in str(law)


@pytest.mark.parametrize("windup", ["on", "rests", "velocity"])
def test_before_the_first_saturation_the_draws_span_the_anti_windups(windup):
    firmware = Firmware(windup=windup, limits=(-11, 11))
    forecast, bold = fitted(firmware), typed(firmware, 3, 4, 2)
    assert "not known yet" in forecast.plant().law["anti_windup"]
    truth = plain_twin(firmware).read(record(firmware, bold))[0]["overshoot"]
    draws = forecast.draws(bold)["overshoot"]
    assert np.abs(draws - truth).min() < 0.01 and np.ptp(draws) > 0.1


def test_a_rough_law_guides_with_its_misfit_as_doubt():
    twin = LearnedTwin(lambda s, p: p["kp"] * (s["r"] - s["y"]), METRICS)
    gains, margins, rough = {"kp": 2.0}, [], Firmware(reading=smoothing(2))
    for firmware in (Firmware(), rough):
        log = record(firmware, gains | {"ki": 0.0})
        forecast = twin.fit([(1, gains, {}, "safe", twin.read(log)[1])])
        margins.append(forecast.draws(gains)["phase_margin"])
    assert "counts as doubt" in forecast.plant().law["misfit"]
    assert "known only roughly" in forecast.remarks[0]
    missed = margins[1].mean() - true_phase_margin(rough, gains | {"ki": 0.0})
    assert 3 * margins[0].std() < missed < 3 * margins[1].std()


@pytest.mark.parametrize("rows", [2, 3, 4])
def test_a_filter_that_the_pid_lacks_is_not_named_as_the_machines(rows):
    firmware = Firmware(output=average(rows))
    twin, gains = plain_twin(firmware, PID("y", "r", {"kd": 0})), {"kp": 0.8, "ki": 0.08}
    forecast = twin.fit([(1, gains, {}, "safe", twin.read(record(firmware, gains))[1])])
    assert "may not be the machine's" in forecast.plant().law["note"]
    bold = {"kp": 1.2, "ki": 0.12}
    draws = forecast.draws(bold)["phase_margin"]
    assert abs(draws.mean() - true_phase_margin(firmware, bold)) < 2 * draws.std() < 10


@pytest.mark.parametrize("rows", [4, 5, 9])
def test_an_average_of_the_action_counts_as_lag_inside_the_loop(rows):
    firmware = Firmware(output=average(rows))
    twin = plain_twin(firmware, PID("y", "r", {"kd": 0}))
    ran = [{"kp": 0.3, "ki": 0.03}, {"kp": 0.31, "ki": 0.035}]
    logs = [(n, g, {}, "safe", twin.read(record(firmware, g))[1]) for n, g in enumerate(ran, 1)]
    bold = {"kp": 1.0, "ki": 0.08}
    draws = twin.fit(logs).draws(bold)["phase_margin"]
    assert abs(draws.mean() - true_phase_margin(firmware, bold)) < 3 * draws.std() < 25


def test_two_logs_that_the_law_fails_on_widen_the_doubt_and_one_does_not():
    twin, good = plain_twin(Firmware()), record(Firmware(), ACTING)
    odd = good | {"action": good["action"] + 3 * np.sin(np.arange(ROWS) / 9)}

    def doubt(*logs):
        forecast = twin.fit(
            [(n, ACTING, {}, "safe", twin.read(g)[1]) for n, g in enumerate(logs, 1)]
        )
        assert len(forecast.left_out) == len(logs) - 3
        return forecast.draws(ACTING)["phase_margin"].std()

    assert doubt(good, odd, good, good) < 1 and doubt(good, odd, odd, good, good) > 4


def test_recordings_that_begin_with_p_alone_and_mistyped_gains_show_the_whole_law():
    firmware = Firmware((2.0, 0.8, 5.0))
    ran = [(0.3, 0, 0)] * 4 + [(0.4, 0, 0), (0.5, 0, 0), (0.4, 0.1, 0.15), (0.45, 0.08, 0.2)]
    ran = [dict(zip(ACTING, gains, strict=True)) for gains in ran]
    noted = [gains | {"kp": 0.45} if n in (2, 3, 4) else gains for n, gains in enumerate(ran, 1)]
    twin = plain_twin(firmware)
    logs = [twin.read(record(firmware, gains))[1] for gains in ran]
    forecast = twin.fit([(n + 1, noted[n], {}, "safe", log) for n, log in enumerate(logs)])
    assert set(forecast.left_out) == {2, 3, 4}
    bold = {"kp": 0.6, "ki": 0.12, "kd": 0.2}
    truth = true_phase_margin(firmware, bold)
    assert forecast.draws(bold)["phase_margin"].mean() == pytest.approx(truth, abs=1)


def test_a_staircase_is_a_bump_test():
    gains = {"kp": 0.3, "ki": 0.03, "kd": 0.0}
    twin, log = plain_twin(Firmware()), record(Firmware(), gains)
    stairs = 20.0 + np.repeat([0, 1, 2, 1, 0], ROWS // 5)
    answer = 50 + control.forced_response(PLANT, U=stairs - 20).outputs
    tuner = small_study(twin, gains)
    with pytest.warns(SafetyWarning, match="trial 1 moves only in a few steps"):
        tuner.tell(tuner.ask(), log=log | {"action": stairs, "y": answer})
        tuner.ask()


@pytest.mark.parametrize("period", [None, 3 * DT])
def test_a_controller_that_is_slower_than_the_logger(period):
    firmware, twin = Firmware(), LearnedTwin(PID("y", "r"), METRICS, period=period)
    metrics, stored, _ = twin.read(log := record(firmware, ACTING, held=3))
    assert metrics["error"] == pytest.approx(DT * np.abs(log["r"] - log["y"])[1:].sum(), rel=0.05)
    assert stored["action"] == pytest.approx(log["action"][::3])
    forecast, bold = twin.fit([(1, ACTING, {}, "safe", stored)]), typed(firmware, 1.5, 1.5, 1.5)
    truth = twin.read(record(firmware, bold, held=3))[0]["overshoot"]
    assert forecast.draws(bold)["overshoot"].mean() == pytest.approx(truth, abs=0.02)
    assert ("period=1.5" in forecast.plant().law) == (period is None)


def test_a_test_signal_with_a_rhythm_keeps_all_its_rows():
    log = record(Firmware(), ACTING)
    log["action"] = np.random.default_rng(0).choice([20.0, 25.0], ROWS // 4).repeat(4)
    assert len(plain_twin(Firmware()).read(log)[1]["time"]) == ROWS


def test_a_ramp_in_whole_numbers_keeps_all_its_rows():
    log = record(Firmware(), ACTING, ramp=150)
    log["action"] = np.round(20 + np.arange(ROWS) / 4)
    assert len(plain_twin(Firmware()).read(log)[1]["time"]) == ROWS


@pytest.mark.parametrize("level", [0.0, 0.2, 0.4, 0.6, 0.8])
def test_an_action_in_whole_numbers_is_no_bump_test_at_any_level(level):
    gains = {"kp": 0.3, "ki": 0.03, "kd": 0.0}
    twin, log = plain_twin(Firmware()), record(Firmware(), gains)
    log["action"] = np.round(log["action"] + level)
    assert np.count_nonzero(np.diff(log["action"])) < ROWS / 10
    assert not twin.fit([(1, gains, {}, "safe", twin.read(log)[1])]).manual


def test_unknown_gains_are_read_in_the_declared_form():
    firmware = Firmware(rate=smoothing(2), windup="rests", limits=(-7, 7))
    log = record(firmware, ACTING)
    assert plain_twin(firmware).gains(log) == ACTING
    in_minutes = plain_twin(firmware, PID("y", "r", form="standard", time_unit="minute"))
    assert in_minutes.gains(log) == {"gain": 0.8, "ti": 0.167, "td": 0.0167}
    assert plain_twin(firmware).gains(record(firmware, ACTING | {"kd": 0.0}))["kd"] == 0

    tuner = Tuner(
        dict.fromkeys(ACTING, (0, 9)), ACTING, minimize="error", twin=plain_twin(firmware)
    )
    with pytest.warns(SafetyWarning, match="read from its log"):
        assert tuner.add(None, log=log).params == ACTING


@pytest.mark.parametrize(
    ("action", "cause"),
    [(np.full(ROWS, 20.0), "hardly moves"), (np.sin(np.arange(ROWS) / 5), "no PID gives")],
)
def test_gains_are_not_guessed(action, cause):
    with pytest.raises(InputError, match=cause):
        plain_twin(Firmware()).gains(record(Firmware(), ACTING) | {"action": action})


@pytest.mark.parametrize("fixed", [0, 2.0])
def test_a_gain_that_is_fixed_wrongly_is_named(fixed):
    twin = plain_twin(Firmware(), PID("y", "r", {"kd": fixed}))
    with pytest.raises(InputError, match=f"shows kd = 0.8, but .* fixed at {fixed:g}"):
        twin.gains(record(Firmware(), ACTING))
    assert twin.gains(record(Firmware(), ACTING | {"kd": fixed})) == {"kp": 0.8, "ki": 0.08}


def test_gains_from_a_slow_logger_are_called_estimates():
    slow = {name: values[::2] for name, values in record(Firmware(), ACTING).items()}
    with pytest.warns(SafetyWarning, match="are estimates.*give period"):
        assert plain_twin(Firmware()).gains(slow)["kp"] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("kd", [0, 0.8])
def test_a_slow_logger_is_not_taken_for_another_law(kd):
    twin, gains = plain_twin(Firmware()), ACTING | {"kd": kd}
    slow = {name: values[::4] for name, values in record(Firmware(), gains).items()}
    law = twin.fit([(1, gains, {}, "safe", twin.read(slow)[1])]).plant().law
    assert law.keys() == {"period=0.5", "first integral"}


def test_p_on_the_measurement_is_found_when_the_integral_meets_its_clamp():
    firmware = Firmware(weights=(0, 0), clamp=(-9, 9), limits=(-9, 9))
    twin = plain_twin(firmware)
    forecast = twin.fit([(1, ACTING, {}, "safe", twin.read(record(firmware, ACTING))[1])])
    assert {"setpoint_weight=0.0", 'anti_windup="clamp"'} <= forecast.plant().law.keys()


class Velocity:
    """A PI that clips the output that it keeps. Its gains are a gain and a time."""

    def __init__(self, lowest):
        self.lowest = lowest

    def reset(self):
        self.output, self.before = 20.0, 0.0

    def __call__(self, signals, params):
        error = signals["r"] - signals["y"]
        change = params["kp"] * (error - self.before + error * DT / params["ki"])
        self.output, self.before = np.clip(self.output + change, self.lowest, 29), error
        return self.output


@pytest.mark.parametrize("lowest", [-9, 0])
def test_an_own_law_that_clips_has_the_margins_of_its_linear_range(lowest):
    firmware = Firmware(has_times=True, windup="velocity", limits=(lowest, 9))
    twin, gains = plain_twin(firmware, Velocity(20 + lowest)), {"kp": 0.8, "ki": 10.0}
    forecast = twin.fit([(1, gains, {}, "safe", twin.read(record(firmware, gains))[1])])
    for bold in ({"kp": 1.0, "ki": 10.0}, {"kp": 3.0, "ki": 5.0}):
        found = forecast.draws(bold)["phase_margin"].mean()
        assert found == pytest.approx(true_phase_margin(firmware, bold), abs=2)


def two_signals(act, moved):
    state, rows = np.zeros(2), []
    for row in range(ROWS):
        goals = np.array([row >= 10, row >= 100], float)
        rows.append([DT * row, *goals, *state, *(actions := act(goals, state))])
        state = moved(state, actions)
    names = ["time", "ra", "rb", "a", "b", *(["action"] if len(actions) == 1 else ["ua", "ub"])]
    return dict(zip(names, np.array(rows).T, strict=True))


def test_each_loop_of_a_cascade_has_its_margin_and_a_limit_holds_for_both(tmp_path):
    def log(outer, inner):
        return two_signals(
            lambda goals, x: [inner * (outer * (goals[0] - x[0]) - x[1])],
            lambda x, u: np.array([x[0] + 0.2 * x[1], 0.9 * x[1] + 0.1 * u[0]]),
        )

    def truths(outer, inner):
        speed, sums = 0.1 * inner / (Z - 0.9), 0.2 * outer / (Z - 1)
        return phase_margin(sums * speed / (1 + speed)), phase_margin(speed * (1 + sums))

    only_p = {"ki": 0, "kd": 0}
    loops = [
        PID("a", "ra", only_p, names={"kp": "outer"}),
        PID("b", 0, only_p, names={"kp": "inner"}),
    ]
    twin, start = (
        LearnedTwin(Cascade(loops), {"error": IAE("a", "ra")}),
        {"outer": 0.4, "inner": 2.0},
    )
    limits = {"phase_margin": AtLeast(55), "error": AtMost(99)}
    tuner = Tuner(
        dict.fromkeys(start, (0, 20)), start, minimize="error", constraints=limits, twin=twin
    )
    for _ in range(5):
        trial = tuner.ask()
        tuner.tell(trial, log=log(**trial.params))
        assert min(truths(**trial.params)) > 55
    best = tuner.best()
    found = [best.predicted[f"phase_margin{loop}"].mean for loop in ("[a]", "[b]", "")]
    assert found == pytest.approx([*truths(**best.params), min(truths(**best.params))], abs=1)
    assert best.params["outer"] > 1
    tuner.report(tmp_path / "report.html")
    assert "phase_margin[a]" in (tmp_path / "report.html").read_text()


def test_each_of_two_coupled_loops_has_its_margin_with_the_other_closed():
    coupling, only_p = np.array([[1, 0.6], [-0.5, 1]]), {"ki": 0, "kd": 0}

    def log(gains):
        return two_signals(
            lambda goals, x: list(gains.values()) * (goals - x),
            lambda x, u: 0.9 * x + 0.1 * coupling @ u,
        )

    loops = [PID("a", "ra", only_p, names={"kp": "ka"}), PID("b", "rb", only_p, names={"kp": "kb"})]
    twin = LearnedTwin(MultiLoop(loops), {"error": IAE("a", "ra")}, action=["ua", "ub"])
    ran = [{"ka": 2.0, "kb": 3.0}, {"ka": 2.5, "kb": 2.0}]
    forecast = twin.fit([(n, g, {}, "safe", twin.read(log(g))[1]) for n, g in enumerate(ran)])
    draws, lag = forecast.draws({"ka": 4.0, "kb": 9.0}), 0.1 / (Z - 0.9)
    for name, own, other in (("a", 4, 9), ("b", 9, 4)):
        loop = own * (lag + 0.3 * other * lag * lag / (1 + other * lag))
        assert draws[f"phase_margin[{name}]"].mean() == pytest.approx(phase_margin(loop), abs=1)
