import re
import threading
from html import unescape

import bowl
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits
from twin_loops import Machine, NoPID, pid_twin

from safe_tuner import AtLeast, AtMost, Measurement, Tuner
from safe_tuner.twins import Simulator
from safe_tuner.twins.learned.forecast import quietly
from safe_tuner.watch import twin_pictures
from safe_tuner.watch.painter import Painter

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
START = {"kp": 0.3, "ki": 0.05, "kd": 0.05}
MACHINE = Machine(noise=0.002)
PNG = b"\x89PNG" + bytes(20)


def study(**more):
    limits = {"overshoot": AtMost(0.1), "phase_margin": AtLeast(45)}
    box = dict.fromkeys(START, (0, 100))
    return Tuner(box, START, minimize="error", constraints=limits, twin=pid_twin(), **more)


def tune(tuner, trials, machine=MACHINE):
    for _ in range(trials):
        trial = tuner.ask()
        tuner.tell(trial, log=machine.log(trial.params, trial.number))
    return tuner


def words(tuner, folder):
    tuner.report(folder / "report.html")
    page = (folder / "report.html").read_text("utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page)).split())


@pytest.fixture
def scenes(monkeypatch):
    """What the painter is given, by function."""
    given = {}

    def draw(_, function, scene, *more):
        given.setdefault(function.partition(".")[2], []).append(scene)
        return PNG

    monkeypatch.setattr(Painter, "draw", draw)
    return given


def test_a_study_that_is_only_asked_and_told_gets_every_picture(tmp_path):
    for _ in range(4):
        tuner = study(directory=tmp_path)
        tuner._board.live_pictures = False
        tune(tuner, 1)
    tuner.ask()
    tuner = Tuner.load(tmp_path)
    tuner.flush()
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    names = ["next trial", "open loop", "record", "trial 2", "trial 3", "trial 4"]
    assert sorted(t for t in tags["images"] if "twin" in t) == [f"2 twin/{n}" for n in names]
    assert "predicted/error/learned twin" in tags["scalars"]

    text, best = words(tuner, tmp_path), tuner.best()
    mean, low, high = best.predicted["phase_margin"]
    assert f"{mean:.3g} [{low:.3g}, {high:.3g}] at least 45" in text
    assert "Asked, and not yet told" in text
    assert re.search(r"The plant From action to output gain (2|1.9\d|2.0\d) \[", text)
    assert "controller: pid with signal = output" in text
    assert not set('{}"') & set(text)
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 10
    assert len(tuner.history) == 5


@pytest.mark.parametrize("live", [True, False])
def test_a_response_is_predicted_from_the_trials_before_it(tmp_path, scenes, live):
    """The plant changes at the last trial, which no honest prediction can know."""
    tuner, weaker = study(directory=tmp_path), Machine(numerator=(1.0,))
    tuner._board.live_pictures = live
    tune(tune(tuner, 3), 1, weaker).flush()
    gains = tuner.trials[-1].params
    drawn = [s for s in scenes["response"] if re.match(r"Trial 4(:|, violated)", s["title"])]
    output = drawn[0]["panels"][0]
    assert output["measured"] == pytest.approx(weaker.log(gains)["output"])
    assert output["band"][0] == pytest.approx(MACHINE.log(gains)["output"], abs=0.03)
    assert np.abs(output["band"][0] - output["measured"]).max() > 0.1


def test_the_bode_plot_is_of_the_true_loop(tmp_path, scenes):
    tuner = tune(study(), 4)
    assert "If the study goes on" in words(tuner, tmp_path)
    assert tuner.pending is None
    for loop, gains in zip(scenes["bode"][0], (START, tuner.best().params), strict=True):
        seen = (loop["frequencies"] > 0.2) & (loop["frequencies"] < 1)
        s = 1j * loop["frequencies"][seen]
        law = gains["kp"] + gains["ki"] / s + gains["kd"] * s / (0.2 * s + 1)
        exact = law * 2 / (2 * s**2 + 3 * s + 1) * np.exp(-0.55 * s)
        assert loop["gains"].mean(axis=0)[seen] == pytest.approx(exact, rel=0.15)


def test_the_report_says_why_no_twin_is_trusted(tmp_path, scenes):
    tuner = tune(study(directory=tmp_path), 3, NoPID())
    text = words(tuner, tmp_path)
    assert "No twin is trusted for error : the learned twin stands down" in text
    assert "the limit on phase_margin is not checked" in text
    assert not scenes.keys() & {"response", "bode"}
    tuner.flush()
    assert "does not give the action" in scenes["notice"][-1]


class Model:
    """The least that a twin can be."""

    metrics, declined, budget = ("cost", "load"), {}, None

    def __init__(self, use, measure):
        self.use, self.measure = use, measure

    def describe(self):
        return {"use": self.use}

    def forecast(self, situation):
        return self

    def draws(self, params, names):
        values = self.measure(params)
        return {name: values[name][:, None] + np.array([-1e-3, 1e-3]) for name in names}


def test_simulated_against_real_for_each_twin(tmp_path, scenes):
    right = Simulator(lambda p: {n: 1.2 * v for n, v in bowl.measure(p).items()})
    wrong = Model("study", lambda p: {n: 3 - 5 * v for n, v in bowl.measure(p).items()})
    tuner = Tuner(**bowl.ARGUMENTS, twin=[right, wrong])
    tuner.run(bowl.measure, 7)
    text = words(tuner, tmp_path)
    rows = {(row["twin"], row["metric"]): row for row in scenes["records"][0]}
    costs = np.array([trial.metrics["cost"] for trial in tuner.trials])
    assert rows["simulator", "cost"]["raw"] == pytest.approx(1.2 * costs, rel=0.05, abs=0.005)
    assert rows["simulator", "cost"]["measured"] == pytest.approx(costs)
    told = [t.number for t in tuner.trials if "the simulator is trusted for cost" in t.why]
    assert rows["simulator", "cost"]["trusted"] == told != []
    assert rows["earlier study", "cost"]["missed"]
    assert re.search(r"simulator cost \d of \d \S+ \d of 7 trials guides the tuner", text)


def test_the_thread_limit_is_lifted_when_calls_overlap():
    entered, leave = threading.Event(), threading.Event()

    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    def other():
        with quietly():
            entered.set()
            leave.wait(60)

    with threadpool_limits(2, user_api="blas"):
        thread = threading.Thread(target=other)
        with quietly():
            thread.start()
            entered.wait(60)
            meanwhile = threads()
        leave.set()
        thread.join()
        assert (meanwhile, threads()) == ({1}, {2})


def test_another_set_point_and_a_crash_are_shown_as_what_they_are(tmp_path, scenes):
    tuner = tune(study(), 3)
    tune(tuner, 1, Machine(step_at=100))
    trial = tuner.ask()
    runaway = {"time": [0, 0.1, 0.2], "output": [0, 5, np.inf]}
    tuner.tell(trial, Measurement(failed=True, traces=runaway))
    words(tuner, tmp_path)
    drawn = {scene["title"].partition(":")[0]: scene for scene in scenes["response"]}
    assert not drawn["Trial 3"]["note"]
    (late,) = (s["panels"][0] for title, s in drawn.items() if "Trial 4" in title)
    assert late["band"][0] == pytest.approx(late["measured"], abs=0.03)
    assert drawn["Trial 5, failed"]["panels"][0]["measured"].tolist() == runaway["output"]
    assert twin_pictures.response(drawn["Trial 5, failed"]).startswith(PNG[:4])
