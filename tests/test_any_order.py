"""A stored study under any order of calls, held against a ledger that the test keeps itself."""

import shutil
import tempfile
import warnings
from contextlib import suppress

import bowl
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from safe_tuner import AtMost, InputError, NothingCertified, SafetyWarning, StudyStopped, Tuner

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")

GAINS = st.fixed_dictionaries(dict.fromkeys("ab", st.sampled_from([0.2, 0.25, 0.4, 0.7])))
OUTCOMES = st.sampled_from(["sound", "sound", "sound", "overloaded", "failed", "aborted"])


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        self.told = {}  # number -> (params, metrics, outcome)
        self.withdrawn, self.untrusted = set(), set()
        self.start, self.limit = bowl.ARGUMENTS["start"], 1.1
        self.highest_a, self.fixed_b = 1.0, None

    def teardown(self):
        shutil.rmtree(self.folder, ignore_errors=True)

    @initialize(priors_given=st.booleans(), trials=st.sampled_from([3, 0]))
    def begin(self, priors_given, trials):
        given = bowl.GIVEN if priors_given else {}
        self.tuner = bowl.tuner(directory=self.folder, **given)
        for _ in range(trials):
            self.try_gains("sound")

    def record(self, call, subject, params, outcome):
        metrics = {} if outcome == "failed" else bowl.measure(params)
        if outcome == "overloaded":
            metrics["load"] += 2
        trial = call(subject, metrics, failed=outcome == "failed", aborted=outcome == "aborted")
        assert trial.number not in self.told
        self.told[trial.number] = params, metrics, outcome

    def trusted(self):
        """In the order of telling, which need not be that of the numbers."""
        return [told for n, told in self.told.items() if n not in self.withdrawn | self.untrusted]

    def stopped(self):
        try:
            self.tuner.best()
        except StudyStopped:
            return True
        except NothingCertified:
            pass
        return False

    def assert_certified(self, params):
        assert self.tuner.is_safe(params)
        assert 0 <= params["a"] <= self.highest_a and 0 <= params["b"] <= 1
        assert self.fixed_b in (None, params["b"])
        if params == self.start:
            return
        loads = [metrics.get("load") for at, metrics, _ in self.trusted() if at == params]
        measured_safe = any(load is not None and load <= self.limit for load in loads)
        assert measured_safe or self.tuner.predict(params)["load"].high <= self.limit + 1e-9

    @rule()
    def ask(self):
        if self.stopped():
            with pytest.raises(StudyStopped):
                self.tuner.ask()
            return
        trial = self.tuner.ask()
        self.assert_certified(trial.params)
        assert self.tuner.pending == trial

    @precondition(lambda self: self.tuner.pending)
    @rule(outcome=OUTCOMES)
    def tell(self, outcome):
        trial = self.tuner.pending
        self.record(self.tuner.tell, trial, trial.params, outcome)
        with pytest.raises(InputError, match="already told"):
            self.tuner.tell(trial, failed=True)

    @rule(outcome=OUTCOMES)
    def try_gains(self, outcome):
        self.ask()
        if not self.stopped():
            self.tell(outcome)

    @rule(params=GAINS, outcome=OUTCOMES)
    def add(self, params, outcome):
        if params["a"] <= self.highest_a:
            self.record(self.tuner.add, params, params, outcome)

    @rule()
    def crash_at_the_start(self):
        self.add(self.start, "failed")
        self.add(self.start, "failed")
        assert self.stopped()

    @precondition(lambda self: self.told.keys() - self.withdrawn)
    @rule(data=st.data(), corrected=st.booleans())
    def withdraw(self, data, corrected):
        number = data.draw(st.sampled_from(sorted(self.told.keys() - self.withdrawn)))
        self.tuner.withdraw(number)
        self.withdrawn.add(number)
        if corrected and number not in self.untrusted:
            self.record(self.tuner.tell, number, self.told[number][0], "sound")

    @rule(limit=st.sampled_from([0.3, 0.45, 0.6, 1.5]))
    def amend_the_limit(self, limit):
        with suppress(InputError):  # The invariants show that a refusal changed nothing.
            self.tuner.amend(constraints={"load": AtMost(limit)})
            self.limit = limit

    @rule(highest=st.sampled_from([0.1, 0.22, 0.5, 1.0]))
    def amend_a_range(self, highest):
        with suppress(InputError):
            self.tuner.amend(parameters={"a": (0, highest)})
            self.highest_a = highest

    @rule(value=st.sampled_from([0.2, 0.4, None]))
    def fix_a_gain(self, value):
        with suppress(InputError):
            self.tuner.amend(fix={"b": value})
            self.fixed_b = value

    @rule(start=st.none() | GAINS)
    def restart(self, start):
        with suppress(InputError):
            self.tuner.restart(start)
            self.start, self.untrusted = start or self.start, set(self.told)
        assert self.trusted() or not self.stopped()

    @rule()
    def reload(self):
        before = self.tuner.history, self.stopped()
        self.tuner = Tuner.load(self.folder)
        assert (self.tuner.history, self.stopped()) == before

    @invariant()
    def nothing_told_is_lost(self):
        history = {trial.number: trial for trial in self.tuner.history}
        for number, (params, metrics, outcome) in self.told.items():
            if number in self.withdrawn:
                status = "withdrawn"
            elif outcome in ("failed", "aborted"):
                status = outcome
            else:
                status = "safe" if metrics["load"] <= self.limit else "violated"
            trial = history[number]
            assert (trial.params, trial.metrics, trial.status) == (params, metrics, status)
        assert {trial.number for trial in self.tuner.trials} == self.told.keys() - self.withdrawn

    @invariant()
    def only_certified_gains_are_recommended(self):
        if self.stopped():
            return
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            self.assert_certified(fallback := self.tuner.safe_params())
        went_wrong = any(
            at == fallback and (outcome in ("failed", "aborted") or metrics["load"] > self.limit)
            for at, metrics, outcome in self.trusted()
        )
        assert went_wrong == any("went wrong" in str(warning.message) for warning in said)
        with suppress(NothingCertified):
            best = self.tuner.best()
            self.assert_certified(best.params)
            assert (best.params, best.metrics, "sound") in self.trusted()
            assert best.metrics["load"] <= self.limit

    @invariant()
    def a_stopped_study_recommends_nothing_silently(self):
        at_start = [outcome for params, _, outcome in self.trusted() if params == self.start]
        if at_start[-2:] == ["failed", "failed"]:
            assert self.stopped()
            with pytest.raises(StudyStopped):
                self.tuner.safe_params()
        if self.stopped():
            assert not self.tuner.is_safe(self.start)
            with warnings.catch_warnings():
                warnings.simplefilter("error", SafetyWarning)
                with pytest.raises((StudyStopped, SafetyWarning)):
                    self.tuner.safe_params()


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(
    max_examples=20,
    stateful_step_count=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
