"""The learned twin on logs as people record them. The oven shares no code with the package."""

import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from safe_tuner import AtLeast, AtMost, InputError, SafetyWarning, Tuner
from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.yardstick.habits import step_case
from safe_tuner.rollout import IAE, RMS, Overshoot, Peak
from safe_tuner.study.definition import LEARNED
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.health import stop_reason
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned.selection import Record

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
START, BOLD = {"kp": 0.5, "ki": 0.02}, {"kp": 1.3, "ki": 0.05}
METRICS = {"error": IAE("y", "r"), "overshoot": Overshoot("y", "r")}


def oven(gains, before=40, after=50, rows=240, at=24, bounds=None, rule="none", **more):
    """A gain of 2, lags of 25 s and 5 s, and 3 s of dead time. `hand` replaces the law."""
    noise = np.random.default_rng([rows, round(1e4 * gains["kp"])]).normal(0, 0.02, rows)
    noise += more.get("hum", 0) * np.sin(0.2 * np.arange(rows))
    low, high = bounds or (-np.inf, np.inf)
    valve, integral = more.get("valve", lambda u: u), more.get("holding", before / 2)
    heat, element = more.get("begin", before), more.get("element", before / 2)
    queue, table = [integral] * 3, []
    for t in range(rows):
        goal, reading = after if t >= at else before, heat + noise[t]
        wanted = gains["kp"] * (goal - reading) + integral + gains["ki"] * (goal - reading)
        integral += gains["ki"] * (goal - reading) * (rule != "waits" or low <= wanted <= high)
        integral = np.clip(integral, low, high) if rule == "clamped" else integral
        wanted = more["hand"][t] if "hand" in more else gains["kp"] * (goal - reading) + integral
        queue.append(np.clip(wanted, low, high))
        table.append((t, goal, reading, wanted if more.get("unclipped") else queue[-1]))
        heat += (2 * element - heat) / 25
        element += (valve(queue.pop(0)) - element) / 5
    return dict(zip(("time", "r", "y", "action"), np.array(table).T, strict=True))


def true_phase_margin(gains):
    z = np.exp(1j * np.geomspace(1e-3, 1, 4000))
    plant = 2 / (25 * z - 24) / (5 * z - 4) / z**3
    loop = (gains["kp"] + gains["ki"] * z / (z - 1)) * plant
    return np.degrees(np.angle(-loop[np.abs(np.abs(loop) - 1).argmin()]))


def twin(action_range=None, metrics=METRICS, **options):
    return LearnedTwin(PID("y", "r", {"kd": 0}), metrics, action_range, **options)


def study(guide=None, limits=None, **more):
    limits = limits or {"overshoot": AtMost(0.1)}
    box = dict.fromkeys(START, (0, 100))
    return Tuner(box, START, minimize="error", constraints=limits, twin=guide or twin(), **more)


def forecast_of(guide, logs):
    return guide.fit([(n, g, {}, "safe", guide.read(log)[1]) for n, (g, log) in enumerate(logs, 1)])


def ladder(count):
    return [{name: value * 1.15**n for name, value in START.items()} for n in range(count)]


def assert_predicts(forecast, log, gains=BOLD, guide=None):
    assert "*" not in forecast.declined, forecast.declined
    truth, draws = (guide or twin()).read(log)[0], forecast.draws(gains)
    assert draws["error"].mean() == pytest.approx(truth["error"], rel=0.04)
    assert draws["overshoot"].mean() == pytest.approx(truth["overshoot"], abs=0.025)
    assert draws["phase_margin"].mean() == pytest.approx(true_phase_margin(gains), abs=3)


def test_a_study_that_steps_up_and_down_compares_gains_on_the_first_step():
    tuner = study(limits={"overshoot": AtMost(0.1), "phase_margin": AtLeast(55)})
    levels = [40, 50, 47, 62, 55, 35, 37]
    for before, after, rows in zip(
        levels, levels[1:], [240, 200, 300, 240, 280, 220], strict=False
    ):
        trial = tuner.ask()
        told = tuner.tell(trial, log=oven(trial.params, before, after, rows))
        assert told.status == "safe" and true_phase_margin(told.params) > 55
    assert told.predicted["error"].mean == pytest.approx(told.metrics["error"], rel=0.1)
    assert [trial.params for trial in tuner.trials].count(START) == 1
    costs = [twin().read(oven(trial.params))[0]["error"] for trial in tuner.trials]
    best = tuner.best()
    assert costs[best.number - 1] < min(1.02 * min(costs), 0.75 * costs[0])
    assert best.interval[0] < costs[best.number - 1] < best.interval[1]
    assert all(ends.low > 0 for name, ends in best.predicted.items() if name != "overshoot")


def test_a_small_step_does_not_win_and_is_no_change_of_the_plant():
    tuner = study()
    for gains, after in [(START, 50), (BOLD, 50), (START, 50), (START, 41), (START, 41)]:
        tuner.add(gains, log=oven(gains, after=after))
    assert [trial.experiment for trial in tuner.trials] == [0, 0, 0, 4, 4]
    tuner.amend(constraints={"overshoot": AtMost(0.3)})
    assert tuner.best().params == BOLD


def test_the_certificate_holds_for_the_hardest_experiment_so_far():
    guide = twin(metrics={"error": IAE("y", "r"), "top": Peak("y")})
    tuner = study(guide, {"top": AtMost(74.5)})
    for gains, steps in zip(ladder(3), [(40, 50), (50, 70), (70, 60)], strict=True):
        tuner.add(gains, log=oven(gains, *steps))
    assert oven(BOLD)["y"].max() < 74.5 < oven(BOLD, 50, 70)["y"].max()
    assert tuner.predict(BOLD)["top"].mean == pytest.approx(oven(BOLD, 50, 70)["y"].max(), abs=0.3)
    assert not tuner.is_safe(BOLD)


def test_the_reference_test_is_from_rest_and_can_be_chosen():
    logs = [(g, oven(g, 40, 45 + 5 * n, begin=44 - 3 * n)) for n, g in enumerate(ladder(3))]
    assert_predicts(forecast_of(twin(), logs), oven(BOLD, 40, 45))
    assert_predicts(forecast_of(twin(reference=3), logs), oven(BOLD, 40, 55))


@pytest.mark.parametrize("at", [24, 25, 27])
def test_a_slow_and_coarse_logger_whose_rows_miss_the_step(at):
    def logged(gains):
        log = {name: values[::4] for name, values in oven(gains, at=at).items()}
        return log | {"y": log["y"].round(1)}

    guide = twin(period=1)
    assert_predicts(forecast_of(guide, [(g, logged(g)) for g in ladder(3)]), logged(BOLD))


def test_a_last_digit_that_flips_is_no_change_of_the_plant():
    def verdict(overshoots, sd):
        tuner = Tuner({"k": (0, 1)}, {"k": 0.5}, minimize="e", constraints={"o": AtMost(0.1)})
        for error, overshoot in zip([1.0, 1.01, 0.99, 1.0], overshoots, strict=True):
            tuner.add({"k": 0.5}, {"e": error, "o": overshoot})
        forecasts = {LEARNED: {"o": [0.07, sd]}}
        trials = [replace(trial, forecasts=forecasts) for trial in tuner.trials]
        return stop_reason(Evidence(tuner._definition, trials), {})

    assert verdict([0.07, 0.07, 0.08, 0.08], sd=0.004) is None
    assert "has changed" in verdict([0.07, 0.07, 0.08, 0.08], sd=0.0)
    assert "has changed" in verdict([0.07, 0.07, 0.09, 0.09], sd=0.004)


# On the first, chance could pass for the twin's error. On the second, it puts the start in doubt.
@pytest.mark.parametrize("loop", ["7-16", "1-11"])
def test_a_wandering_load_does_not_stall_the_study(loop):
    case, rng = step_case(loop, "drifting load"), np.random.default_rng([0, 2])
    tuner = Tuner(**case.arguments("generous"), twin=case.twin())
    for number in range(1, 4):
        trial = tuner.ask()
        tuner.tell(trial, log=case.record(trial.params, number, rng))
    truth = case.score(tuner.ask().params)
    assert truth["error"] < 1.1 * case.optimum["error"] and case.keeps_limits(truth)


def test_a_start_that_breaks_a_limit_excuses_no_doubt_elsewhere():
    limit = twin().read(oven(BOLD))[0]["overshoot"] / 2
    box = dict.fromkeys(BOLD, (0, 100))
    tuner = Tuner(
        box, BOLD, minimize="error", constraints={"overshoot": AtMost(limit)}, twin=twin()
    )
    for gains in [*ladder(3), BOLD]:
        tuner.add(gains, log=oven(gains))
    between = [
        {n: START[n] + s * (BOLD[n] - START[n]) for n in BOLD} for s in np.arange(0, 1, 0.03)
    ]
    doubtful = [
        g for g in between if (p := tuner.predict(g)["overshoot"]).mean < limit < p.high - 0.005
    ]
    assert doubtful and not any(map(tuner.is_safe, doubtful))


def test_the_margins_of_a_plant_with_backlash_reach_up_to_those_without():
    def slack():
        position = 20.0

        def follow(action):
            nonlocal position
            position = np.clip(position, action - 0.5, action + 0.5)
            return position

        return follow

    tuner = study()
    for gains in [START, ladder(5)[-1], BOLD]:
        tuner.add(gains, log=oven(gains, valve=slack()))
    mean, low, high = tuner.predict(BOLD)["phase_margin"]
    assert low < true_phase_margin(BOLD) < high
    assert high - mean == pytest.approx(2 * (mean - low))


def test_a_period_that_the_action_belies_is_refused():
    with pytest.raises(InputError, match="more often than the controller's period"):
        twin(period=2).read(oven(START))


def test_a_log_without_its_action():
    def logged(gains):
        return {name: values for name, values in oven(gains).items() if name != "action"}

    forecast = forecast_of(twin(), [(gains, logged(gains)) for gains in ladder(2)])
    assert_predicts(forecast, oven(BOLD))
    assert "Nothing checks that declaration" in forecast.remarks[0]
    with pytest.raises(InputError, match="'action', which the metric 'effort' needs"):
        twin(metrics={"effort": RMS("action")}).read(logged(START))
    with pytest.raises(InputError, match="is it 'acton'"):
        twin().read(logged(START) | {"acton": oven(START)["action"]})


@pytest.mark.parametrize(
    ("rule", "unclipped"), [("clamped", False), ("waits", False), ("none", True)]
)
def test_firmware_that_saturates(rule, unclipped):
    how = {"after": 55, "bounds": (0, 29), "rule": rule, "unclipped": unclipped}
    guide, gains = twin((0, 29)), [{"kp": 0.8, "ki": 0.05}, {"kp": 1.0, "ki": 0.07}]
    forecast = forecast_of(guide, [(g, oven(g, **how)) for g in gains])
    assert not forecast.left_out
    bolder = {"kp": 1.2, "ki": 0.1}
    assert_predicts(forecast, oven(bolder, **how), bolder)


@pytest.mark.parametrize(("kp", "rows_at_the_bound"), [(0.855, 0), (1.2, 11)])
def test_an_integral_that_waits_from_the_first_rows_on(kp, rows_at_the_bound):
    how, bolder = {"at": 0, "bounds": (0, 29), "rule": "waits"}, {"kp": kp, "ki": 0.04}
    logs = [(gains, oven(gains, **how)) for gains in (START, bolder)]
    assert (logs[1][1]["action"] == 29).sum() == rows_at_the_bound
    forecast = forecast_of(twin((0, 29)), logs)
    assert not forecast.left_out
    assert_predicts(forecast, logs[1][1], bolder)


@pytest.mark.parametrize("element", [24, 28])
def test_logs_that_begin_with_the_same_motion_do_not_hide_the_dead_time(element):
    logs = [(g, oven(g, at=0, element=element)) for g in (START, {**START, "ki": 0.023})]
    margins = forecast_of(twin(), logs).draws(BOLD)["phase_margin"]
    assert np.nanmin(margins) < true_phase_margin(BOLD) < np.nanmax(margins)


def test_the_one_log_that_saturates_shows_the_anti_windup_among_many_that_do_not():
    how = {"bounds": (0, 29), "rule": "clamped"}
    logs = [(gains, oven(gains, after=41, rows=120, **how)) for gains in ladder(5)]
    bolder = {"kp": 2.0, "ki": 0.1}
    logs.append((bolder, oven(bolder, after=57, rows=120, **how)))
    assert not forecast_of(twin((0, 29)), logs).left_out


def test_a_step_that_drowns_in_noise_is_named():
    tuner = study()
    for gains, after in zip(ladder(3), [50, 40.7, 50], strict=True):
        tuner.add(gains, log=oven(gains, after=after))
    with pytest.warns(SafetyWarning, match="the small step of trial 2 comes nearest"):
        tuner.ask()


def test_the_second_trial_surprises_nobody_for_its_smaller_step():
    tuner = study(limits={"overshoot": AtMost(0.3)})
    for after, sign in [(50, 1), (42, -1)]:
        trial = tuner.ask()
        told = tuner.tell(trial, log=oven(trial.params, after=after, hum=0.1 * sign))
    assert not told.surprises and told.predicted["overshoot"].low >= 0


def test_more_poles_do_not_hide_a_valve():
    def valved(gains, before, after):
        how = {"valve": lambda u: u * u / 50, "holding": np.sqrt(25 * before), "at": 12}
        return gains, oven(gains, before, after, 300, **how)

    logs = [valved(START, 30, 70), valved(ladder(2)[1], 70, 50), valved(ladder(5)[4], 50, 30)]
    forecast, steepest = forecast_of(twin(), logs), 2 * np.sqrt(25 * 70) / 50
    assert forecast.plant().curves and forecast.plant().dead_time.low > 2
    margins = forecast.draws(ladder(3)[2])["phase_margin"]
    truth = true_phase_margin({name: steepest * value for name, value in ladder(3)[2].items()})
    assert abs(margins.mean() - truth) < 3 * margins.std() < 12


def test_with_nothing_new_to_try_it_stays_at_the_best():
    tuner = study(limits={"overshoot": AtMost(0.3), "phase_margin": AtLeast(60)})
    for _ in range(8):
        trial = tuner.ask()
        tuner.tell(trial, log=oven(trial.params))
    costs = [trial.metrics["error"] for trial in tuner.trials]
    assert max(costs[-3:]) < 1.15 * min(costs) < costs[0]


def test_a_bump_test_teaches_the_plant_and_is_no_trial_of_its_gains():
    tuner = study()
    tuner.add(START, log=oven(START, hand=np.repeat([20.0, 30, 22], 80)))
    plant = tuner.plant()
    assert plant.gain.low < 2 < plant.gain.high and plant.fits[1] > 0.95
    assert "by hand" in plant.left_out[1]
    assert tuner.ask().why.startswith("measure the start")


def test_old_recordings_earn_trust_and_one_with_mistyped_gains_is_named():
    tuner = study()
    for number, gains in enumerate(ladder(6)[1:]):
        tuner.add(gains, log=oven(gains, 40, 50 + number))
    tuner.add({"kp": 0.4, "ki": 0.01}, log=oven({"kp": 1.1, "ki": 0.035}))
    with pytest.warns(SafetyWarning, match="leaves out trial 6: .*is that of kp=1.1, ki=0.035"):
        trial = tuner.ask()
    assert "twin is trusted for error, overshoot" in trial.why
    assert trial.params["kp"] > ladder(6)[-2]["kp"] and tuner.best().number in (4, 5)


def test_a_start_whose_margin_is_not_assured_is_not_best_and_the_report_says_why(tmp_path):
    limits = {"overshoot": AtMost(0.5), "phase_margin": AtLeast(true_phase_margin(BOLD))}
    box = dict.fromkeys(BOLD, (0, 100))
    tuner = Tuner(box, BOLD, minimize="error", constraints=limits, twin=twin())
    for gains in [*ladder(4), BOLD]:
        tuner.add(gains, log=oven(gains))
    assert tuner.best().params == ladder(4)[-1]
    tuner.report(tmp_path / "report.html")
    assert "the phase_margin of the start is between" in (tmp_path / "report.html").read_text()


def test_the_best_says_why_it_passes_over_a_clearly_better_trial():
    tuner = study(limits={"phase_margin": AtLeast(true_phase_margin(BOLD))})
    for gains in (START, BOLD):
        tuner.add(gains, log=oven(gains))
    with pytest.warns(SafetyWarning, match="trial 2 did better than the best, but the phase_m"):
        assert tuner.best().params == START


def test_the_best_says_so_if_a_better_trial_keeps_a_limit_too_narrowly():
    narrow = twin().read(oven(BOLD))[0]["overshoot"] + 1e-4
    tuner = study(limits={"overshoot": AtMost(narrow), "phase_margin": AtLeast(10)})
    for gains in (START, BOLD):
        assert tuner.add(gains, log=oven(gains)).status == "safe"
    with pytest.warns(SafetyWarning, match="trial 2 did better than the best, but .* limit"):
        assert tuner.best().params == START


def test_a_wrongly_assumed_period_is_named_in_any_order_of_the_gains():
    log, typed = oven(START), {"kd": 1.0, "kp": 0.5, "ki": 0.05}
    errors, rates = log["r"] - log["y"], np.diff(log["y"], prepend=log["y"][0])
    log["action"] = 3 * (0.5 * errors + 0.4 * 0.05 * errors.cumsum() - 2.5 * rates)
    forecast = forecast_of(LearnedTwin(PID("y", "r"), METRICS), [(typed, log)])
    assert "0.4 times the true one" in forecast.fitting.findings["time_unit=2.5"]
    assert "declare scale=3.0, time_unit=2.5" in forecast.remarks[0]


def test_a_gain_that_starts_at_zero_needs_no_probes():
    box = dict.fromkeys(START, (0, 100))
    limits = {"overshoot": AtMost(0.1), "phase_margin": AtLeast(45)}
    tuner = Tuner(box, START | {"ki": 0}, minimize="error", constraints=limits, twin=twin())
    for _ in range(5):
        trial = tuner.ask()
        tuner.tell(trial, log=oven(trial.params))
    best = tuner.best()
    assert best.metrics["error"] < 0.3 * tuner.trials[0].metrics["error"]
    low, high = best.predicted["phase_margin"][1:]
    assert 45 <= low < true_phase_margin(best.params) < high


def test_a_log_that_oscillates_overrules_the_model():
    logs = [(gains, oven(gains)) for gains in ladder(3)]
    forecast = forecast_of(twin(), [*logs, (BOLD, oven(BOLD, hum=0.3))])
    assert (
        forecast.draws(BOLD)["phase_margin"].max()
        < 10
        < forecast.draws(START)["phase_margin"].min()
    )
    assert "trial 4 oscillates" in forecast.remarks[-1]


def test_the_bode_plot_is_right_at_low_frequencies():
    gains = START | {"ki": 1e-5}
    frequencies, loops = forecast_of(twin(), [(g, oven(g)) for g in ladder(2)]).bode(gains)
    slowest = gains["kp"] + gains["ki"] / (1j * frequencies[0])
    assert np.median(np.abs(loops[:, 0])) == pytest.approx(abs(2 * slowest), rel=0.1)


def test_a_short_log_does_not_win_where_no_twin_can_compare_it():
    tuner = study(LearnedTwin(PID("y", "r", {"kd": 0}, scale=3), METRICS))
    worse = {"kp": 0.575, "ki": 0.021}
    for gains, rows in [(START, 240), (ladder(2)[-1], 240), (worse, 61)]:
        tuner.add(gains, log=oven(gains, rows=rows))
    assert min(tuner.trials, key=lambda trial: trial.metrics["error"]).number == 3
    assert tuner.best().params != worse


TASK = """
minimize = "error"
parameters = { kp = [0, 100], ki = [0, 100] }
start = { kp = 0.5, ki = 0.02 }
constraints = { top = { at_most = 60 } }
log = { period = 1, action = 2, signals = { y = 1, r = 3 } }
controller = { use = "pid", signal = "y", setpoint = "r", fixed = { kd = 0 } }
twin = { use = "learned" }
[metrics]
error = { use = "iae", signal = "y", target = "r" }
top = { use = "peak", signal = "y" }
"""


def test_from_old_files_to_the_plant_in_the_shell(cli):
    Path("task.toml").write_text(TASK)
    cli("init", "study", "task.toml")
    assert "no trial has a log" in cli("plant", "study", status=2).err
    rows = ["log,kp,ki,r"]
    for number, gains in enumerate(ladder(3)):
        log = oven(gains, after=50 + number, at=24 * bool(number))
        columns = [log["y"], log["action"], log["r"]][: 2 + bool(number)]
        np.savetxt(f"{number}.csv", np.transpose(columns), delimiter=",")
        noted = f"{gains['kp']},{gains['ki']}" if number < 2 else ","
        rows.append(f"{number}.csv,{noted},{'' if number else 50}")
    Path("runs.csv").write_text("\n".join(rows))
    with warnings.catch_warnings(action="always"):
        imported = cli("import-logs", "study", "runs.csv")
    assert "in row 4, these gains were read from" in imported.err
    assert Tuner.load("study").trials[-1].params == pytest.approx(gains, rel=0.01)
    assert "already holds" in cli("import-logs", "study", "runs.csv", status=2).err
    assert "dead time" in cli("plant", "study").out
    plant = json.loads(cli("plant", "study", "--json").out)
    assert plant["paths"][0]["gain"]["low"] < 2 < plant["paths"][0]["gain"]["high"]
    assert min(plant["fits"].values()) > 0.95 and len(plant["fits"]) == 3
    assert json.loads(cli("status", "study", "--json").out)["best_measured"] is None


def test_only_a_learned_twin_has_a_plant():
    with pytest.raises(InputError, match="needs a learned twin"):
        Tuner({"k": (0, 1)}, {"k": 0.5}, minimize="error").plant()


def test_a_study_becomes_format_3_with_its_second_experiment(tmp_path):
    def version():
        with closing(sqlite3.connect(tmp_path / "study.sqlite")) as connection:
            return connection.execute("PRAGMA user_version").fetchone()[0]

    tuner = study(directory=tmp_path)
    tuner.add(START, log=oven(START))
    assert version() == 2
    tuner.add(START, log=oven(START, 50, 45))
    assert version() == 3 and Tuner.load(tmp_path).trials == tuner.trials


def test_a_stored_study_of_format_3_opens_with_its_logs(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures/format-3.sqlite", tmp_path / "study.sqlite")
    tuner = Tuner.load(tmp_path)
    assert [trial.experiment for trial in tuner.trials] == [0, 2]
    assert tuner.plant().gain.mean == pytest.approx(2, rel=0.1)


def slowly_logged(name, factors, leads):
    """A yardstick's loop at multiples of its start. Each step comes `lead` samples before a row."""
    case, logs = step_case(name, "up and down"), []
    for number, (times, lead) in enumerate(zip(factors, leads, strict=True), 1):
        gains = {n: v * by for (n, v), by in zip(case.start.items(), times, strict=True)}
        log = case.record(gains, number, np.random.default_rng(number))
        logs.append((gains, {n: values[lead::4] for n, values in log.items()}))
    return case, logs, step_case(name, "slow logger").twin()


@pytest.mark.parametrize("leads", [(0, 0, 0, 0, 0), (3, 3, 3, 3, 3), (2, 0, 1, 3, 0)])
def test_a_step_between_two_rows_is_timed_by_the_plant(leads):
    factors = [(1, 1, 1), (2.4, 0.6, 7), (4, 0.5, 18), (8, 0.6, 40), (15, 0.4, 78)]
    case, logs, guide = slowly_logged("6-1", factors, leads)
    forecast = forecast_of(guide, logs)
    found = {t[0].record.number: t[0].timing.lead for t in forecast.fitting.trials}
    assert (found[4], found[5]) == leads[3:]
    assert not forecast.left_out
    truth = case.loop.margins(logs[-1][0])["phase_margin"]
    assert forecast.draws(logs[-1][0])["phase_margin"].mean() == pytest.approx(truth, abs=2)
    # A log that the fit has not seen is timed too.
    earlier = forecast_of(guide, logs[:-1]).fitting
    record = Record(0, logs[-1][0], {}, "safe", guide.read(logs[-1][1])[1])
    assert earlier.trial_of(record)[0].timing.lead == leads[-1]


KICKING = {"kp": 1.0, "ki": 0.08, "kd": 2.5}


def kicked(at, bounds):
    """Every eighth sample of a PID whose derivative acts on the error, and whose integral waits."""
    output, inner, integral, rate, last, queue, table = 20.0, 20.0, 10.0, 0.0, 0.0, [10.0] * 10, []
    for t, noise in enumerate(np.random.default_rng(at).normal(0, 0.02, 800)):
        goal, reading = 30 if t >= at else 20, output + noise
        error = goal - reading
        rate, last = rate + (error - last - 0.1 * rate) / 0.4, error
        direct, growth = KICKING["kp"] * error + KICKING["kd"] * rate, 0.1 * KICKING["ki"] * error
        integral += growth * (bounds[0] <= direct + integral + growth <= bounds[1])
        queue.append(np.clip(direct + integral, *bounds))
        table.append((0.1 * t, goal, reading, queue[-1]))
        output, inner = output + (inner - output) / 100, inner + (2 * queue.pop(0) - inner) / 30
    return dict(zip(("time", "r", "y", "action"), np.array(table)[::8].T, strict=True))


def test_a_kick_that_saturates_between_two_rows_is_no_other_law():
    pid, bounds = PID("y", "r", derivative_filter=0.3, derivative_weight=1), (0, 30)
    logs = [(KICKING, kicked(at, bounds)) for at in (41, 42, 45)]
    assert logs[0][1]["action"].max() < 30 == logs[2][1]["action"].max()
    forecast = forecast_of(LearnedTwin(pid, METRICS, bounds, period=0.1), logs)
    assert "*" not in forecast.declined and not forecast.left_out
    for (run,) in forecast.fitting.trials:  # A step that comes earlier pushes no harder.
        assert np.abs(run.timing.change).max() < 30 / 7


def test_a_forgotten_period_is_named_and_allowed_for():
    case, logs, _ = slowly_logged("2-13", [(1, 1, 1), (1.3, 1.3, 1.3)], [0] * 2)
    forecast = forecast_of(LearnedTwin(PID("output", "setpoint"), case.metrics), logs)
    assert "faster than the logger" in forecast.remarks[0]
    bolder = {name: 1.8 * value for name, value in case.start.items()}
    truth = case.loop.margins(bolder)["phase_margin"]
    assert forecast.draws(bolder)["phase_margin"].mean() == pytest.approx(truth, abs=4)


def test_a_noisy_derivative_between_rows_passes_neither_for_another_law_nor_another_plant():
    factors = [(1, 1, 1), (1.3, 0.7, 3), (2, 0.6, 8), (3, 0.6, 20), (6, 0.6, 47), (14, 0.6, 97)]
    _, logs, guide = slowly_logged("7-28", factors, [0] * 6)
    forecast = forecast_of(guide, logs)
    assert "*" not in forecast.declined
    assert not forecast.left_out
