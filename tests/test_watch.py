import io
import threading

import bowl
import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from safe_tuner import AtMost, Between, Measurement, Never, Tuner
from safe_tuner.watch import events
from safe_tuner.watch.painter import Painter
from safe_tuner.watch.zoom import transient_end


def logged(folder):
    return EventAccumulator(str(folder)).Reload()


def test_events_appear_at_once_and_resumed_curves_continue(tmp_path):
    bowl.tuner(2, directory=tmp_path)
    assert len(logged(tmp_path).Scalars("objective/value")) == 2
    tuner = bowl.tuner(4, directory=tmp_path)
    tuner.flush()
    log, costs = logged(tmp_path), [trial.metrics["cost"] for trial in tuner.trials]
    curve = log.Scalars("objective/best_so_far")
    assert [point.step for point in curve] == [1, 2, 3, 4, 5, 6]
    assert [point.value for point in curve] == pytest.approx(np.minimum.accumulate(costs))
    expected = "parameters/a metrics/load limits/load safety/violations"
    expected += " safety/safe_set_volume information/ise information/mes"
    assert set(expected.split()) <= set(log.Tags()["scalars"])
    assert log.PluginTagToContent("hparams")


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_the_picture_shows_a_growing_safe_set(tmp_path, size):
    names = [f"${i}^" for i in range(size)]
    tuner = Tuner(
        dict.fromkeys(names, (0, 1)),
        dict.fromkeys(names, 0.3),
        constraints={"s": AtMost(1)},
        directory=tmp_path,
    )
    shaded = []
    for trials in (2, 15):
        tuner.run(lambda params: {"s": params[names[0]]}, trials)
        png = logged(tmp_path).Images("safe_set")[-1].encoded_image_string
        shaded.append(
            (np.array(Image.open(io.BytesIO(png))) == (0xBF, 0xE0, 0xF5)).all(axis=2).sum()
        )
    assert shaded[1] > shaded[0]


def test_ask_and_tell_do_not_wait_for_a_picture(tmp_path, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(Painter, "draw", lambda *_: release.wait(120) and b"")
    tuner = bowl.tuner(15, directory=tmp_path)
    assert tuner._board._thread.is_alive()
    release.set()
    tuner.flush()


def test_a_tensorboard_failure_costs_no_measurement(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "scalars", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="TensorBoard logging failed"):
        bowl.tuner(2, directory=tmp_path)
    assert len(Tuner.load(tmp_path).trials) == 2


def test_the_report_is_self_contained_and_names_every_incident_as_text(tmp_path):
    tuner = bowl.tuner()
    tuner.run(lambda p: Measurement(bowl.measure(p), traces={"y": [0, p["a"], 1]}), 6)
    with pytest.warns(UserWarning, match="trial"):
        tuner.add({"a": 0.9, "b": 0.9}, {"cost": 0, "load": 1.8}, note="<script>alert(1)</script>")
        tuner.add({"a": 0.9, "b": 0.1}, aborted=True)
    tuner.report(tmp_path / "report.html", title="<b>arm")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert all(
        text in page
        for text in ("load was 1.8, and must be at most 1.1", "<td>aborted</td>", "&lt;script&gt;")
    )
    assert not any(text in page for text in ("<script", "<b>", "href="))


def test_tensorboard_opens_on_the_safe_set_and_the_objective(tmp_path):
    bowl.tuner(4, directory=tmp_path).flush()
    tags = logged(tmp_path).Tags()
    first = sorted(tags["images"] + tags["scalars"])[:2]
    assert first == ["1 overview/a map of the safe set", "1 overview/best cost so far"]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_time_axes_fit_the_transient(noise):
    time = np.linspace(0, 100, 1000)
    step = 1 - np.exp(-time / 2) + np.random.default_rng(0).normal(0, noise, 1000)
    # It is within 5 % after three time constants, and within 2 % after four.
    assert 6 < transient_end([(time, step), (time, 0 * time)]) < 13
    assert transient_end([(time, step), (time, np.sin(time))]) == 100
    assert 70 < transient_end([(time, step - 0.3 * (time > 70))]) < 100


def test_trials_before_a_restart_stay_visible_as_no_longer_trusted(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(Painter, "draw", lambda _, name, scene: drawn.update({name: scene}) or b"")
    tuner = bowl.tuner(4)
    tuner.restart(note="new gearbox")
    tuner.report(tmp_path / "report.html")
    assert drawn["pictures.history"][0]["statuses"] == ["no longer trusted"] * 4
    tuner.run(bowl.measure, 2)
    tuner.report(tmp_path / "report.html")
    kinds = [kind for _, kind, _ in drawn["pictures.safe_set"]["trials"]]
    assert kinds == ["no longer trusted"] * 4 + ["safe"] * 2
    assert "new gearbox" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_stopped_study_shows_nothing_as_certified_or_best(tmp_path):
    tuner = bowl.tuner(6, directory=tmp_path)
    for _ in range(3):
        tuner.add(bowl.ARGUMENTS["start"], {"cost": 1, "load": 5})
    tuner.flush()
    png = logged(tmp_path).Images("safe_set")[-1].encoded_image_string
    pixels = np.array(Image.open(io.BytesIO(png)))
    for certified_or_best in ((0xBF, 0xE0, 0xF5), (0x2C, 0xA0, 0x2C)):
        assert not (pixels == certified_or_best).all(axis=2).any()


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_two_sides_yes_or_no_and_amendments_are_shown(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(Painter, "draw", lambda _, name, scene: drawn.update({name: scene}) or b"")
    limits = {"load": Between(0.1, 1.1), "trip": Never()}
    tuner = Tuner(**bowl.ARGUMENTS | {"constraints": limits}, directory=tmp_path)
    tuner.run(lambda params: bowl.measure(params) | {"trip": False}, 5)
    tuner.amend(fix={"a": 0.2}, note="set by the customer")
    tuner.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in ("between 0.1 and 1.1", "<td>no\n", "must be no", "fixed at 0.2", "the customer"):
        assert text in page
    assert "restart" not in page
    assert drawn["pictures.history"][1]["limits"] == [0.1, 1.1]
    scene = drawn["pictures.safe_set"]
    assert (scene["name"], {params["a"] for params, *_ in scene["trials"]}) == ("b", {0.2})
    ends = [logged(tmp_path).Scalars(f"limits/load/{side}")[0].value for side in ("low", "high")]
    assert ends == pytest.approx([0.1, 1.1])
