import numpy as np
import pytest
from twin_loops import METRICS, Machine, first_trials, pid_twin, reactor_log, records_of, times

from safe_tuner.controllers import PID, Cascade, MultiLoop
from safe_tuner.experiments.benchmarks.yardstick.population import case
from safe_tuner.rollout import IAE, Return, Sum
from safe_tuner.twins import LearnedTwin

START = {"kp": 0.4, "ki": 0.12, "kd": 0.1}
FAR = times(START, 2.0, 2.2, 1.5)
LOOPS = {
    "lags": (Machine(), START),
    "noisy": (Machine(noise=0.01), START),
    "late step": (Machine(noise=0.003, step_at=30, bias=40.0), START),
    "dead time": (Machine((1,), (0.3, 1), 2.0, rows=500), {"kp": 0.15, "ki": 0.1, "kd": 0.01}),
    "integrating": (Machine((1,), (1, 1, 0), 0.2, noise=0.002), START | {"ki": 0.04}),
    "unstable": (Machine((1,), (1, -0.5), 0.1), {"kp": 1.5, "ki": 0.4, "kd": 0.02}),
    "resonant": (Machine((9,), (1, 1.6, 9.6, 9), 0.2, noise=0.002), times(START, 0.5, 1, 0.2)),
    "inverse": (Machine((-1, 1), (1, 3, 3, 1), 0.0, 0.2, noise=0.002), times(START, 0.6)),
}


def fitted(machine, start=START, twin=None, **options):
    twin = twin or pid_twin()
    return twin.fit(records_of(twin, machine, first_trials(start)), **options)


def assert_predicts(forecast, twin, machine, gains, share=0.03):
    assert "*" not in forecast.declined, forecast.declined
    truth, draws = twin.read(machine.log(gains, 99))[0], forecast.draws(gains)
    for name, value in truth.items():
        scale = 1.0 if name == "overshoot" else abs(value)
        assert abs(draws[name].mean() - value) < share * scale, name
        assert draws[name].std() < 2 * share * scale, name


@pytest.mark.parametrize("name", LOOPS)
def test_it_predicts_gains_twice_as_high_after_two_short_steps(name):
    machine, start = LOOPS[name]
    assert_predicts(fitted(machine, start), pid_twin(), machine, times(start, 2.0, 1.8, 1.5))


def true_loop(machine, gains):
    control = pytest.importorskip("control")
    b, a = machine.sampled()
    z, dt = control.tf([1, 0], [1], machine.dt), machine.dt
    law = gains["kp"] + gains["ki"] * dt * z / (z - 1)
    law += gains["kd"] * (z - 1) / ((machine.smoothing + dt) * z - machine.smoothing)
    return control, law * control.tf(b, np.pad(a, (0, len(b) - len(a))), dt)


@pytest.mark.parametrize("name", LOOPS)
def test_margins_agree_with_python_control(name):
    machine, start = LOOPS[name]
    gains = times(start, 1.6, 1.4, 1.2)
    control, loop = true_loop(machine, gains)
    sampled = control.frd(loop, np.geomspace(1e-2, 0.999 * np.pi / machine.dt, 600), smooth=True)
    gain, phase, distance, *_ = control.stability_margins(sampled, returnall=True)
    truth = {
        "gain_margin": gain[gain > 1].min(),
        "phase_margin": np.abs(phase).min(),
        "peak_sensitivity": 1 / distance.min(),
    }
    forecast = fitted(machine, start)
    draws = forecast.draws(gains)
    for margin, value in truth.items():
        mean, spread = draws[margin].mean(), draws[margin].std()
        assert abs(mean - value) < 3 * spread + 0.02 * value, margin
        assert spread < 0.2 * value, margin
    frequencies, curves = forecast.bode(gains)
    exact = loop(np.exp(1j * frequencies * machine.dt))
    near_crossover = (np.abs(exact) > 0.5) & (np.abs(exact) < 2)
    assert np.allclose(curves.mean(axis=0)[near_crossover], exact[near_crossover], rtol=0.15)


@pytest.mark.parametrize("name", ["lags", "dead time", "unstable"])
def test_unstable_gains_are_told_from_stable_ones(name):
    machine, start = LOOPS[name]
    factors = np.exp(np.random.default_rng(0).uniform(-2, 3, (3, 40)))
    factors[1, :4] *= -1
    gains = times(start, *factors)
    radii = []
    for row in zip(*gains.values(), strict=True):
        control, loop = true_loop(machine, dict(zip(gains, map(float, row), strict=True)))
        radii.append(np.abs(control.feedback(loop).poles()).max())
    stable, draws = np.array(radii) < 1, fitted(machine, start).draws(gains)
    assert 5 < stable.sum() < 35
    margins = draws["modulus_margin"]
    clear = np.abs(np.median(margins, axis=1)) > 0.05
    assert clear.sum() > 30
    assert ((np.median(margins, axis=1) > 0) == stable)[clear].all()
    assert (np.isnan(draws["error"]) >= (margins < 0)).all()


def test_the_set_point_step_alone_gives_a_forecast_with_more_doubt():
    twin, machine = pid_twin(), Machine(noise=0.002)
    alone = twin.fit(records_of(twin, machine, [START]))
    assert_predicts(alone, twin, machine, FAR, 0.06)
    assert alone.draws(FAR)["gain_margin"].std() > fitted(machine).draws(FAR)["gain_margin"].std()


def test_a_loop_that_did_not_begin_at_rest_is_learned_all_the_same():
    machine, twin = Machine(first_load=-0.8, noise=0.002), pid_twin()
    trials = [*first_trials(START), times(START, 1.4)]
    assert_predicts(twin.fit(records_of(twin, machine, trials)), twin, machine, FAR)


REACTOR_TRIALS = [
    dict(zip(START, gains, strict=True))
    for gains in [
        (2.0, 0.5, 0.1),
        (1.9, 0.57, 0.1),
        (2.38, 1.11, 0.092),
        (3.731, 2.768, 0.097),
        (5.4, 5.9, 0.05),
        (6.3, 11.8, 0.06),
        (6.1, 8.9, 0.07),
        (5.9, 8.6, 0.09),
    ]
]


def fitted_reactor(count):
    twin = LearnedTwin(PID("output", 335.0, bias=300.0), {"cost": IAE("output", 335.0)}, (280, 320))
    trials = enumerate(REACTOR_TRIALS[:count])
    return twin, twin.fit([(n, g, {}, "safe", twin.read(reactor_log(g))[1]) for n, g in trials])


@pytest.mark.parametrize("count", [4, 5, 6])
def test_a_plant_that_is_not_linear_is_not_taken_for_one_that_ignores_its_action(count):
    twin, forecast = fitted_reactor(count)
    good, cycling = {"kp": 5.0, "ki": 6.0, "kd": 0.06}, {"kp": 8.5, "ki": 5.0, "kd": 0.06}
    cost = twin.read(reactor_log(good))[0]["cost"]
    assert forecast.draws(good)["cost"] == pytest.approx(cost, rel=0.1)
    assert np.ptp(reactor_log(cycling)["output"][-10:]) > 1
    assert forecast.draws(cycling)["modulus_margin"].min() < 0.15


def test_the_rule_of_integration_must_fit_the_logs_that_it_was_not_chosen_on_too():
    forecast = fitted_reactor(8)[1]
    assert "*" not in forecast.declined
    assert not forecast.left_out


@pytest.mark.parametrize("forward_euler", [False, True])
def test_saturation_with_a_bias_and_either_rule_of_integration(forward_euler):
    machine = Machine(limits=(29.5, 30.9), bias=30.0, forward_euler=forward_euler)
    twin = pid_twin(action_range=machine.limits, anti_windup="freeze")
    far = {"kp": 1.4, "ki": 0.3, "kd": 0.3}
    forecast = fitted(machine, twin=twin)
    assert (machine.log(far)["action"] == 30.9).sum() > 5
    assert_predicts(forecast, twin, machine, far)
    time, curves = forecast.response(far)
    assert np.allclose(time, machine.log(far)["time"])
    assert np.abs(curves["output"] - machine.log(far)["output"]).max() < 0.04
    assert curves["action"].max() == pytest.approx(30.9)


def test_the_frequency_domain_gives_what_a_run_through_time_gives():
    loop = fitted(Machine(noise=0.01)).loops[0]
    gains = {name: np.array([value]) for name, value in FAR.items()}
    ((_, batch),) = loop.simulate(gains)
    signals, actions = loop._run(gains)
    assert np.allclose(batch.signals["output"], signals[0], atol=2e-3)
    assert np.allclose(batch.actions, actions, atol=2e-3)


def test_draws_are_the_same_plants_in_every_call_and_every_fit():
    machine = Machine(noise=0.01)
    many = times(START, np.linspace(0.5, 2, 60))
    together = fitted(machine, seed=3).draws(many)
    alone = fitted(machine, seed=3).draws({name: values[41] for name, values in many.items()})
    assert together["error"].shape == (60, 16)
    assert all(np.allclose(together[name][41], alone[name][0], rtol=1e-4) for name in together)
    assert not np.allclose(fitted(machine, seed=4).draws(many)["error"], together["error"])


def test_the_spread_is_honest_over_many_noisy_loops():
    rng, twin, scores = np.random.default_rng(0), pid_twin(), []
    for _ in range(10):
        lag = rng.uniform(0.5, 3)
        machine = Machine((2,), (lag, lag + 1, 1), rng.uniform(0.2, 0.8), noise=0.02)
        truth, draws = twin.read(machine.log(FAR, 99))[0], fitted(machine).draws(FAR)
        scores += [(value - draws[n].mean()) / draws[n].std() for n, value in truth.items()]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2


class OwnPI:
    def __init__(self, dt, clip):
        self.dt, self.clip = dt, clip

    def reset(self):
        self.integral = 0.0

    def __call__(self, signals, params):
        error = signals["setpoint"] - signals["output"]
        grown = self.integral + params["ki"] * error * self.dt
        wanted = params["kp"] * error + grown
        action = self.clip(wanted)
        self.integral = self.integral + (grown - self.integral) * (action == wanted)
        return action


@pytest.mark.parametrize(
    ("clip", "batched"),
    [(lambda u: np.clip(u, -1, 0.9), True), (lambda u: max(-1, min(u, 0.9)), False)],
)
def test_a_users_own_law_and_metric(clip, batched):
    machine = Machine(limits=(-1, 0.9))
    metrics = {"squares": lambda t: float(np.sum((t["output"] - 1) ** 2))}
    twin = LearnedTwin(OwnPI(0.1, clip), metrics)
    forecast = fitted(machine, {"kp": 0.4, "ki": 0.12}, twin)
    assert forecast.batched == batched
    truth = twin.read(machine.log({"kp": 1.0, "ki": 0.25}))[0]["squares"]
    assert forecast.draws({"kp": 1.0, "ki": 0.25})["squares"].mean() == pytest.approx(truth, 0.02)


def test_the_standard_form_is_not_linear_in_its_gains():
    class Standard(Machine):
        def log(self, gains, seed=0):
            gain = gains["gain"]
            return super().log({"kp": gain, "ki": gain / gains["ti"], "kd": gain * gains["td"]})

    twin, start = pid_twin(form="standard"), {"gain": 0.4, "ti": 3.0, "td": 0.2}
    assert_predicts(fitted(Standard(), start, twin), twin, Standard(), times(start, 2, 0.7, 2))


@pytest.mark.parametrize("own", [False, True])
def test_a_thinned_log_predicts_the_metrics_of_the_whole_one(own):
    machine, start = Machine(dt=0.005, rows=6000, noise=0.01), {"kp": 0.4, "ki": 0.12}
    metrics = METRICS | {"sum": Sum("output", "setpoint")}
    twin = (
        LearnedTwin(OwnPI(0.005, lambda u: u), metrics)
        if own
        else pid_twin(metrics, fixed={"kd": 0})
    )
    assert_predicts(fitted(machine, start, twin), twin, machine, times(start, 2.0))


def test_two_coupled_loops():
    def log(gains):
        state, integral, rows = np.zeros((2, 2)), np.zeros(2), []
        for t in range(300):
            goal = np.array([1.0, float(t >= 120)])
            integral += np.array([gains["ki"], gains["ki_b"]]) * (goal - state[1]) * 0.1
            action = np.array([gains["kp"], gains["kp_b"]]) * (goal - state[1]) + integral
            rows.append([0.1 * t, *goal, *state[1], *action])
            state = state + 0.1 * (np.array([[[1, 0.5], [-0.3, 1]] @ action, state[0]]) - state)
        return dict(zip(["time", "ra", "rb", "a", "b", "ua", "ub"], np.array(rows).T, strict=True))

    loops = [
        PID("a", "ra", {"kd": 0}),
        PID("b", "rb", {"kd": 0}, names={"kp": "kp_b", "ki": "ki_b"}),
    ]
    metrics = {"a": IAE("a", "ra"), "b": IAE("b", "rb")}
    twin = LearnedTwin(MultiLoop(loops), metrics, action=["ua", "ub"])
    start = {"kp": 0.5, "ki": 0.3, "kp_b": 0.5, "ki_b": 0.3}
    trials = [start, times(start, 1.15, 1.15, 1, 1), times(start, 1, 0.9, 1.15, 1.1)]
    forecast = twin.fit([(n, p, {}, "safe", twin.read(log(p))[1]) for n, p in enumerate(trials)])
    draws, truth = forecast.draws(times(start, 2)), twin.read(log(times(start, 2)))[0]
    assert {name: draws[name].mean() for name in truth} == pytest.approx(truth, rel=0.03)
    assert (draws["phase_margin"] <= draws["phase_margin[b]"]).all()
    assert (draws["modulus_margin"] > 0).all()
    assert (forecast.draws(times(start, 1, 15))["modulus_margin"] < 0).all()
    assert set(forecast.response(start)[1]) == {"a", "b", "ra", "rb", "action[0]", "action[1]"}


@pytest.mark.parametrize(
    ("machine", "change", "found"),
    [
        (Machine((0.02,), scale=100), None, "scale=100.0"),
        (Machine((-2,), scale=-1), None, "scale=-1.0"),
        (Machine(limits=(-1, 0.6)), None, "action_range=(-inf, 0.6)"),
        (Machine(derivative_on_error=True, step_at=30), None, "derivative_weight=1.0"),
        (Machine(smoothing=0.0, noise=0.02), None, "derivative_filter=0.0"),
        (Machine(), lambda g: g | {"ki": g["ki"] / 60}, "factors=(1.0, 0.01667, 1.0)"),
    ],
)
def test_what_was_declared_wrongly_is_found_and_allowed_for(machine, change, found):
    twin, change = pid_twin(), change or dict
    forecast = twin.fit([(7, START, {}, "safe", twin.read(machine.log(change(START)))[1])])
    assert found in forecast.plant().law
    bolder = times(START, 1.3)
    truth = twin.read(machine.log(change(bolder)))[0]["error"]
    assert forecast.draws(bolder)["error"].mean() == pytest.approx(truth, rel=0.05)


def test_an_action_that_is_logged_a_row_late_is_a_late_law():
    twin, log = pid_twin(), Machine(noise=0.02, step_at=30).log(START)
    stored = twin.read(log | {"action": np.append(0, log["action"][:-1])})[1]
    assert "one step late" in twin.fit([(0, START, {}, "safe", stored)]).plant().law["timing"]


def test_a_mended_log_still_serves():
    twin, machine = pid_twin(), Machine(noise=0.01)
    log = {name: np.delete(v, [5, 6, 90, 200]) for name, v in machine.log(START, 7).items()}
    records = [
        *records_of(twin, machine, first_trials(START)),
        (4, START, {}, "safe", twin.read(log)[1]),
    ]
    assert_predicts(twin.fit(records), twin, machine, FAR)


@pytest.mark.parametrize("gains", [START, times(START, 1.2)])
def test_a_log_from_another_plant_is_left_out(gains):
    twin = pid_twin()
    other = twin.read(Machine((0.6,), (6, 5, 1), 1.5).log(gains))[1]
    records = [*records_of(twin, Machine(), first_trials(START)), (4, gains, {}, "safe", other)]
    forecast = twin.fit(records, reference=0)
    assert list(forecast.left_out) == [4] and "another machine" in forecast.left_out[4]
    assert_predicts(forecast, twin, Machine(), FAR)


def test_two_new_logs_from_another_plant_make_it_stand_down():
    twin, how = pid_twin(), {"step_at": 30, "load": 0.0, "noise": 0.002}
    other = twin.read(Machine((0.6,), (6, 5, 1), 1.5, **how).log(START))[1]
    records = records_of(twin, Machine(**how), first_trials(START))
    records += [(number, START, {}, "safe", other) for number in (4, 5)]
    assert "machine" in twin.fit(records, reference=0).declined["*"]


def test_other_contexts_and_broken_trials_are_left_out():
    twin, machine = pid_twin(), Machine()
    other = twin.read(Machine((0.6,), (6, 5, 1), 1.5).log(START))[1]
    records = [
        (n, p, {"load": 1}, s, log) for n, p, _, s, log in records_of(twin, machine, [START])
    ]
    records += [(1, START, {"load": 2}, "safe", other), (2, START, {"load": 1}, "aborted", other)]
    records += [(3, FAR, {"load": 1}, "safe", None)]
    forecast = twin.fit(records, context={"load": 1})
    assert forecast.reference == 0
    assert_predicts(forecast, twin, machine, FAR, 0.06)
    assert "this context" in twin.fit(records, context={"load": 3}).declined["*"]
    assert "no trial has a log" in twin.fit([]).declined["*"]


def test_a_reward_is_used_only_where_it_fits():
    class Rewarding(Machine):
        def log(self, gains, seed=0):
            log = super().log(gains, seed)
            return log | {"reward": self.reward(log["output"] - 1, log["action"])}

    machine, twin = Rewarding(), pid_twin({"return": Return()})
    machine.reward = lambda error, action: -(error**2) - 0.1 * action**2
    assert_predicts(fitted(machine, twin=twin), twin, machine, FAR)
    machine.reward = lambda error, action: 1.0 * (np.abs(error) < 0.05)
    forecast = fitted(machine, twin=twin)
    assert "return" not in forecast.metrics and "reward" in forecast.declined["return"]


def test_a_log_in_which_nothing_moves_is_declined():
    twin = pid_twin({"error": IAE("output", "setpoint")})
    still = twin.read({"time": np.arange(50), "setpoint": 1, "output": 1, "action": 0.3})[1]
    assert "*" in twin.fit([(0, START, {}, "safe", still), (1, FAR, {}, "safe", still)]).declined


def test_a_cascade_whose_two_loops_integrate():
    def log(gains):
        speed = position = force = outer = inner = 0.0
        rows = []
        for t in range(400):
            outer += gains["ki"] * (1 - position) * 0.02
            error = gains["kp"] * (1 - position) + outer - speed
            inner += gains["vi"] * error * 0.02
            action = gains["vp"] * error + inner
            rows.append([0.02 * t, position, speed, action])
            position, speed = position + 0.02 * speed, speed + 0.02 * (force - speed)
            force += 0.3 * (action - force)
        return dict(zip(["time", "x", "v", "action"], np.array(rows).T, strict=True))

    loops = [PID("x", 1.0, {"kd": 0}), PID("v", 0.0, {"kd": 0}, names={"kp": "vp", "ki": "vi"})]
    twin = LearnedTwin(Cascade(loops), {"error": IAE("x", 1.0)})
    start = {"kp": 1.0, "ki": 0.3, "vp": 3.0, "vi": 3.0}
    trials = enumerate(first_trials(start))
    forecast = twin.fit([(n, gains, {}, "safe", twin.read(log(gains))[1]) for n, gains in trials])
    truth = twin.read(log(times(start, 2)))[0]["error"]
    assert forecast.draws(times(start, 2))["error"].mean() == pytest.approx(truth, rel=0.03)
    assert (forecast.draws(times(start, 2))["modulus_margin"] > 0).all()
    assert (forecast.draws(times(start, 1, 40, 1, 1))["modulus_margin"] < 0).all()


def test_a_law_that_raises_is_reported_and_ends_nothing():
    twin = LearnedTwin(lambda signals, params: signals["outptu"] * params["kp"], METRICS)
    assert "fails on the logs: KeyError('outptu')" in fitted(Machine(), twin=twin).declined["*"]


def test_many_saturating_logs_at_much_the_same_gains_do_not_take_the_plant_away():
    declared, rng = case("3-4 saturation"), np.random.default_rng([0, 2])
    columns = {
        "kp": "1.2 1.33 1.94 2.84 4.16 4.77 4.89 5.05 4.95 4.87 5.17 5.27 5.277 4.98 5.11 5.29",
        "ki": ".0817 .0897 .111 .182 .318 .309 .315 .314 .184 .334 .347 .335 .299 .361 .268 .342",
        "kd": ".414 .413 1.11 2.66 5.65 7.57 7.42 7.32 3.39 7.13 6.72 7 7.362 7.1 7.43 6.72",
    }
    twin, records = declared.twin(), []
    for number in range(1, 17):
        gains = {name: float(text.split()[number - 1]) for name, text in columns.items()}
        log = twin.read(declared.record(gains, number, rng))[1]
        records.append((number, gains, {}, "safe", log))
    margins = twin.fit(records, reference=11).draws(gains)["phase_margin"]
    assert margins.mean() == pytest.approx(declared.loop.margins(gains)["phase_margin"], abs=3)
