"""The margins of exact plants, against their closed loops' poles and python-control."""

import control
import numpy as np
import pytest
from scipy.signal import cont2discrete

from safe_tuner.study.twin import MODULUS_MARGIN
from safe_tuner.twins.learned import margins, ringing

DT = 0.05


def stated(top, bottom, poles):
    contour = margins.Contour(1200, np.asarray(poles, complex))
    z = np.exp(contour.points[contour.axis])
    gain = (np.polyval(top, z) / np.polyval(bottom, z))[None]
    return *(m[0] for m in margins.gain_and_phase_margins(gain)), margins.peak_sensitivity(
        1 + gain
    )[0]


def factor_to_instability(top, bottom, factors):
    return next(k for k in factors if np.abs(np.roots(np.polyadd(k * top, bottom))).max() > 1)


@pytest.mark.parametrize("damping", [0.01, 0.003])
def test_no_resonance_slips_between_the_frequencies(damping):
    for w in np.linspace(4, 5, 7):
        (b,), a, _ = cont2discrete(([w * w], np.polymul([1, 1], [1, 2 * damping * w, w * w])), DT)
        top, bottom = damping * np.convolve(b, [4 + 4 * DT, -4]), np.convolve(a, [1, -1])
        gain_margin, _, peak = stated(top, bottom, np.roots(a))
        truth = factor_to_instability(top, bottom, np.geomspace(1, 10, 400))
        assert gain_margin == pytest.approx(truth, rel=0.02)
        z = np.exp(1j * np.linspace(0.15, 0.3, 30_000))
        assert peak == pytest.approx(
            np.abs(1 / (1 + np.polyval(top, z) / np.polyval(bottom, z))).max(), rel=0.02
        )


@pytest.mark.parametrize("ki", [0.0, 1e-6, 0.2])
def test_a_loop_that_is_unstable_at_a_lower_gain_says_so(ki):
    pole = np.exp(DT)  # 1 / (s - 1), with a sample of delay
    top, bottom = (pole - 1) * np.array([1.3 + ki * DT, -1.3]), np.poly([0, pole, 1 - 1e-12])
    lowest = (
        factor_to_instability(top, bottom * (1 + 0j), np.linspace(1, 0, 1001))
        if ki > 0.1
        else 1 / 1.3
    )
    gain_margin, phase_margin, _ = stated(top, bottom, [pole])
    assert gain_margin == pytest.approx(1 / lowest, rel=0.02)
    loop = control.frd(control.tf(top, bottom, DT), np.geomspace(0.05, 20, 500), smooth=True)
    assert phase_margin == pytest.approx(abs(control.stability_margins(loop)[1]), abs=0.5)


def test_the_damping_of_a_log_is_read_and_overrules_the_margins_near_its_gains():
    time, noise = np.arange(600.0), np.random.default_rng(0).normal(0, 0.005, 600)

    def response(damping):
        return 1 - np.exp(-0.1 * damping * time) * np.cos(0.1 * time) + noise

    assert ringing.damping_of(response(0.03), 2.0) == pytest.approx(0.03, abs=0.005)
    assert ringing.damping_of(response(0.4), 2.0) is None
    assert ringing.damping_of(noise, 0.01) is None
    model = {"phase_margin": np.full((1, 2), 60.0), MODULUS_MARGIN: np.full((1, 2), 0.7)}
    found = ringing.Ringing({"kp": 4.0}, 0.03).overrule({"kp": np.array([4.2, 1.5])}, model)
    assert found["phase_margin"][0] == pytest.approx([4, 60], abs=0.5)
    assert found[MODULUS_MARGIN][0] == pytest.approx([0.07, 0.7], abs=0.01)
