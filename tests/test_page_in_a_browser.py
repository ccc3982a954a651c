"""The page as a person uses it: `safe-tuner serve`, and a real browser."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from one_log import START, as_csv, file_of, peak_sensitivity, record, true_metrics
from playwright.sync_api import expect, sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)
HOSTILE = "<img src=x onerror=window.hit=1><a href='/x'>y</a>"

pytestmark = pytest.mark.skipif(not BROWSER, reason=f"none of {BROWSERS} is installed")
expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=["--disable-quic"])


@pytest.fixture
def address(tmp_path):
    command = [Path(sys.executable).with_name("safe-tuner"), "serve", "study", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        yield json.loads(server.stdout.readline())["url"]
        server.terminate()


@pytest.fixture
def tab(browser, address):
    context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
    tab, faults, requests = context.new_page(), [], []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("dialog", lambda dialog: dialog.accept())
    tab.goto(address)
    expect(tab.locator("#beginning")).to_be_visible()
    settled(tab)
    yield tab
    context.close()
    own = address.partition("?")[0], "data:", "blob:"
    assert faults == [] and [url for url in requests if not url.startswith(own)] == []


def settled(tab):
    expect(tab.locator("#busy")).to_be_hidden()


def drop(tab, content, name="log.csv"):
    files = tab.evaluate_handle(
        """([text, name]) => {
            const files = new DataTransfer();
            files.items.add(new File([text], name));
            return files;
        }""",
        [content.read().decode(), name],
    )
    tab.dispatch_event("body", "drop", {"dataTransfer": files})
    settled(tab)


def press(tab, name):
    """By keyboard."""
    tab.get_by_role("button", name=name, exact=True).press("Enter")
    settled(tab)


def next_gains(tab):
    words = tab.locator("#next-gains").inner_text().split()
    return {name: float(value) for name, value in (word.split("=") for word in words)}


def downloaded(tab, button):
    with tab.expect_download(timeout=120_000) as download:
        press(tab, button)
    return Path(download.value.path()).read_text("utf-8")


def test_from_a_dropped_file_through_three_trials_to_the_report(tab, cli):
    drop(tab, file_of(record()))
    assert tab.get_by_label("Measurement").first.input_value() == '"PV"'
    expect(tab.locator("#log-plot .scatterlayer .trace")).to_have_count(3)
    press(tab, "Find better gains")
    expect(tab.locator("#plant-words")).to_contain_text("raises the measurement by")
    expect(tab.locator("#law")).to_contain_text("PI in parallel form")
    press(tab, "Copy")
    assert tab.evaluate("navigator.clipboard.readText()") == tab.locator("#next-gains").inner_text()

    for number in (2, 3, 4):
        expect(tab.locator("#next-title")).to_contain_text(f"number {number}")
        expect(tab.locator("#verdict")).to_contain_text("Certified:")
        assert peak_sensitivity(next_gains(tab)) < 2
        drop(tab, file_of(record(next_gains(tab), seed=number)))
    expect(tab.locator("#trials td", has_text="safe")).to_have_count(4)
    expect(tab.locator("#trials-plot .scatterlayer .trace")).to_have_count(5)
    expect(tab.locator("#safe-set .hm image")).to_have_count(1)

    curve = tab.locator("#load-plot .scatterlayer .js-line").last
    before = curve.get_attribute("d")
    tab.get_by_role("slider").first.press("End")
    expect(tab.locator("#verdict")).to_contain_text("Not certified")
    expect(tab.locator("#predicted tr.doubt", has_text="peak_sensitivity")).to_be_visible()
    expect(curve).not_to_have_attribute("d", before)

    best = json.loads(cli("best", "study", "--json").out)["params"]
    assert true_metrics(best)[0] < 0.5 * true_metrics(START)[0]
    assert f"kp={best['kp']}\nki={best['ki']}" in downloaded(tab, "Download the best gains")
    report = downloaded(tab, "Download the report")
    assert "4 trials: 0 broke a limit" in report and f"<td>{best['kp']:.10g}</td>" in report

    tab.set_viewport_size({"width": 360, "height": 700})
    tab.wait_for_function("() => document.documentElement.scrollWidth <= 360")


def test_the_example_a_failure_a_withdrawal_a_limit_and_the_shell(tab, cli):
    press(tab, "Take an example")
    press(tab, "Find better gains")
    press(tab, "Run it on the example heater")
    expect(tab.locator("#next-title")).to_contain_text("number 3")
    press(tab, "The trial failed")
    expect(tab.locator("#caveats")).to_contain_text("Put the machine back on kp=1.2, ki=0.012")
    press(tab, "Withdraw trial 3")
    tab.get_by_label("overshoot (% of the step)").fill("5")
    press(tab, "Change the limit on overshoot")
    status = json.loads(cli("status", "study", "--json").out)
    assert status["withdrawn"] == [3] and "at most 0.05" in status["changes"][0]
    cli("amend", "study", "--limit", "peak_sensitivity=:1.7")
    expect(tab.locator("#limits")).to_contain_text("peak_sensitivity: at most 1.7")


def test_a_replaced_trial_and_ones_own_gains_get_their_own_logs(tab, cli):
    drop(tab, file_of(record()))
    press(tab, "Find better gains")
    running = next_gains(tab)
    tab.get_by_label("peak_sensitivity: at most").fill("1.2")
    press(tab, "Change the limit on peak_sensitivity")
    expect(tab.locator("#caveats")).to_contain_text("Trial 2 is no longer proposed")
    drop(tab, file_of(record(running)))
    expect(tab.locator("#error")).to_contain_text("choose the gains that ran")
    tab.get_by_label("The gains that ran", exact=False).last.select_option("1")
    drop(tab, file_of(record(running)))

    press(tab, "The start")
    tab.get_by_label("The value of kp").fill("0.6")
    press(tab, "Give a result for these gains instead")
    tab.get_by_role("slider").first.press("End")
    drop(tab, file_of(record(START | {"kp": 0.6})))
    told = json.loads(cli("export", "study", "--json").out)["trials"]
    assert [trial["params"] for trial in told] == [START, running, START | {"kp": 0.6}]

    tab.route("**/api/preview*", lambda route: route.abort())
    tab.get_by_role("slider").first.press("Home")
    expect(tab.locator("#verdict")).to_contain_text("Not checked")


def test_bad_files_hostile_names_and_a_missing_token(tab, address, tmp_path):
    drop(tab, as_csv({HOSTILE: []}), HOSTILE)
    expect(tab.locator("#error")).to_contain_text(f"{HOSTILE}: it has no rows of numbers")
    drop(tab, file_of(record(goals=[40.0] * 300)))
    press(tab, "Find better gains")
    expect(tab.locator("#error")).to_contain_text("Record this test in automatic")
    assert not (tmp_path / "study").exists()

    log = record()
    columns = {"r": log["r"], HOSTILE: log["y"], "a": log["u"], "b": 2 * log["u"]}
    drop(tab, as_csv(columns), HOSTILE)
    expect(tab.locator("#question")).to_contain_text("The action could be 'a' or 'b'")
    expect(tab.locator("#log-plot .legendtext", has_text=HOSTILE)).to_have_count(1)
    tab.locator("select[name=action]").select_option(label="a")
    settled(tab)
    tab.get_by_label("Seconds between rows").fill("0.5")
    tab.keyboard.press("Tab")
    expect(tab.locator("#question")).to_be_hidden()
    settled(tab)
    press(tab, "Find better gains")
    expect(tab.locator("#title")).to_have_text(HOSTILE)
    drop(tab, as_csv({"other": log["y"]}))
    expect(tab.locator("#error")).to_contain_text("there is no channel")
    expect(tab.locator("#next-title")).to_contain_text("number 2")
    assert tab.locator("img, a").count() == 0 and tab.evaluate("window.hit") is None
    assert "<img src=x" not in downloaded(tab, "Download the report")

    assert tab.goto(address.partition("?")[0]).status == 403
    expect(tab.locator("body")).to_contain_text("The token is missing")
