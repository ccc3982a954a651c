"""Fit one family to the spectra by weighted least squares.

With weights from the noise's spectrum this is the prediction-error method, which stays consistent
in closed loop (Ljung, "System Identification"). The numerator and each log's free responses enter
linearly, and are projected out (Kaufman's form of variable projection).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_tuner.identification.family import Model, section_at
from safe_tuner.identification.recording import Timing
from safe_tuner.identification.series import Array
from safe_tuner.identification.spectra import Spectra

# Residuals are never as independent as the likelihood takes them for, so they count as this many
# times larger. The yardstick's intervals of the margins rest on it.
TEMPER = 1.7
_IMPLAUSIBLE = 0.5  # for each frequency and input
_RIDGE = 1e-11  # on normalised columns
_NUDGE = 1e-6


@dataclass(frozen=True)
class Fit:
    """A model with its best numerator.

    Args:
        model: Its other parameters.
        numerators: (p, a, zeros + 1): the coefficients of the powers of z - 1.
        shapes: (zeros + 1, l or 1, 1, k): the frequency response that each coefficient scales.
        inputs: For each, (l, 1, k): its spectrum after the curve and the dead time.
        cost: The squares of the weighted residuals and of the prior's.
        residuals: (l, p, k), weighted.
        free: (l, p, columns, 2 k): the free responses, weighted, real and imaginary parts in turn.
        free_inverse: The inverse of their Gram matrices.
        driven: (l, p, columns, 2 k): likewise the numerator's terms, and those of a start that logs
            share, less what `free` explains.
        driven_inverse: (p, columns, columns).
    """

    model: Model
    numerators: Array
    shapes: Array
    inputs: list[Array]
    cost: float
    residuals: Array
    free: Array
    free_inverse: Array
    driven: Array
    driven_inverse: Array

    @property
    def responses(self) -> Array:
        """(a, l or 1, p, k): the plant, without its dead time."""
        return np.einsum("paz,zlk->alpk", self.numerators, self.shapes[:, :, 0])

    @property
    def answered(self) -> Array:
        """(p,): by how much the cost would rise if an output did not answer the inputs at all."""
        numerators = self.numerators.reshape(len(self.numerators), -1, 1)
        count = numerators.shape[1]
        doubt = self.driven_inverse[:, :count, :count]
        return (numerators * (_inverse(doubt) @ numerators)).sum(axis=(1, 2))

    @property
    def leverage(self) -> Array:
        """(l, p, k): the share of the noise that the free responses fit away."""
        shares = (self.free * (self.free_inverse @ self.free)).sum(axis=2)
        return (shares[..., ::2] + shares[..., 1::2]) / 2

    def unexplained(self, columns: Array) -> Array:
        """(l, p, c, 2 k) -> what neither the free responses nor the numerator can mimic."""
        columns = _less(columns, self.free, self.free_inverse)
        overlap = (columns @ self.driven.swapaxes(2, 3)).sum(axis=0)
        return columns - overlap @ self.driven_inverse @ self.driven


class Problem:
    """Spectra with weights, under which each real residual has a variance of 1.

    Args:
        spectra: The data.
        weights: (l, p, k).
        pace: The spectra's, on which the prior rests.
        rng: If given, the data and the prior are shaken by their own doubt, so that the best fit
            is a draw from the posterior (Bardsley et al., doi:10.1137/140964023).
        sign: Of that shaking.
    """

    def __init__(
        self,
        spectra: Spectra,
        weights: Array,
        pace: float,
        rng: np.random.Generator | None = None,
        sign: float = 1.0,
    ) -> None:
        self.spectra, self.weights, self.pace = spectra, weights, pace
        self._targets = (weights * spectra.outputs).view(float)
        self._scales = 1 / np.where(weights > 0, weights, np.inf)
        self._unanswered = spectra.unanswered[:, :, None] * (2 / TEMPER**2)
        self._prior_shifts = np.zeros(64)
        if rng:
            shake = rng.standard_normal(self._targets.shape) * np.repeat(weights > 0, 2, axis=-1)
            self._targets = self._targets + sign * shake
            self._prior_shifts = 0.5 * sign * rng.standard_normal(64)

    def fit(self, model: Model) -> Fit:
        """At exactly these parameters."""
        spectra = self.spectra
        every_shape = _shapes(model, spectra.all_deltas)
        beyond = len(spectra.beyond)
        shapes = every_shape[:, beyond:].reshape(-1, *spectra.delta.shape)
        inputs = self._inputs(model)
        terms = [u * shape for u in inputs for shape in shapes]
        modes = self._modes(model)
        upsets = [at * mode for at in spectra.upsets for mode in modes[1:]]
        shared = [at * mode for at in spectra.shared_start for mode in modes[1:]]
        free = _columns(modes + upsets + spectra.levels, self.weights)
        free_inverse = _inverse(free @ free.swapaxes(2, 3))
        driven = _columns(terms + shared, self.weights)
        both = _less(np.concatenate([driven, self._targets[:, :, None]], 2), free, free_inverse)
        driven, targets = both[:, :, :-1], both[:, :, -1:]
        gram = (both @ both.swapaxes(2, 3)).sum(axis=0)
        silence = self._silence(every_shape[:, :beyond])
        if shared:
            silence = np.pad(silence, [(0, 0)] + 2 * [(0, len(shared))])
        driven_inverse = _inverse(gram[:, :-1, :-1] + silence)
        coefficients = gram[:, -1:, :-1] @ driven_inverse
        residuals = (targets - coefficients @ driven)[:, :, 0]
        surprise = self._prior_residuals(model)[0]
        unheard = np.vdot(coefficients @ silence, coefficients)
        cost = float(np.vdot(residuals, residuals) + surprise @ surprise + unheard)
        numerators = coefficients[..., : len(terms)].reshape(
            len(spectra.output_scales), model.inputs, -1
        )
        return Fit(
            model,
            numerators,
            shapes,
            inputs,
            cost if np.isfinite(cost) else np.inf,
            residuals.view(complex),
            free,
            free_inverse,
            driven,
            driven_inverse,
        )

    def residuals(self, fit: Fit) -> Array:
        """(l, p, k), without their weights."""
        return fit.residuals * self._scales

    def implausibility(self, fit: Fit) -> float:
        """The terms of the likelihood that least squares leaves out, in units of the cost.

        Feedback ties the inputs to the noise, which adds -log |1 - K G|^2 at each frequency, and an
        unstable pole adds its rate for each sample. For a loop that is stable they cancel, by
        Bode's integral. They do not for a model that mimics the controller's inverse.
        """
        spectra, model = self.spectra, fit.model
        lateness = np.exp(-1j * spectra.frequencies * model.delays[:, None, None, None])
        plant = np.broadcast_to(fit.responses * lateness, (model.inputs, *spectra.outputs.shape))
        differences = np.eye(model.inputs) - np.einsum("lapk,blpk->lkab", spectra.feedbacks, plant)
        sizes = np.abs(np.linalg.det(differences) if model.inputs > 1 else differences[..., 0, 0])
        # The slowest frequencies go to the free responses.
        ties = (np.log(sizes**2 + 1e-12) * spectra.used[:, 0])[:, 2:].sum(axis=1)
        samples = spectra.lengths * spectra.spacings.ravel()
        growth = samples * model.poles.real.clip(0).sum()
        return 2 / TEMPER**2 * float(np.dot([log.weight for log in spectra.logs], growth - ties))

    def is_implausible(self, fit: Fit) -> bool:
        """Whether the logs' own controllers could not have held this plant."""
        counted = np.dot([log.weight for log in self.spectra.logs], self.spectra.counts)
        return bool(self.implausibility(fit) > _IMPLAUSIBLE * counted * fit.model.inputs)

    def improve(self, fit: Fit, steps: int = 20, tolerance: float = 0.05) -> Fit:
        """By Levenberg and Marquardt's method, until a step gains less than the `tolerance`."""
        damping = 1e-4
        for _ in range(steps):
            hessian, gradient = self._normal_equations(fit)
            (low, high), at = fit.model.bounds, fit.model.parameters
            loose = ~(((at <= low) & (gradient < 0)) | ((at >= high) & (gradient > 0)))
            hessian, step = hessian[loose][:, loose], np.zeros(len(at))
            for _ in range(6):
                damped = hessian + damping * np.diag(np.diag(hessian))
                step[loose] = np.linalg.solve(damped, gradient[loose])
                if step @ gradient < tolerance and damping < 1e-3:
                    return fit
                moved = self.fit(fit.model.moved(step))
                if moved.cost < fit.cost:
                    break
                damping *= 12
            else:
                return fit
            gained, fit, damping = fit.cost - moved.cost, moved, max(damping / 20, 1e-9)
            # Far from a good fit, small gains mean nothing.
            if gained < tolerance + 1e-3 * max(fit.cost - fit.residuals.size, 0):
                break
        return fit

    def step_shifts(self, fit: Fit) -> Array:
        """(l,): by how many samples each log's steps should come earlier.

        The dead time could make up for that in part, so the model moves along with them.
        """
        spectra = self.spectra
        earlier = Problem(spectra.with_steps_earlier(), self.weights, self.pace)._inputs(fit.model)
        answers = (fit.responses * np.subtract(earlier, fit.inputs)).sum(axis=0)
        own = list(answers * np.eye(len(answers))[..., None, None])
        timings = [log.timing or Timing(np.zeros(0), 0.0, 0.0, 1.0) for log in spectra.logs]
        prior = np.array([((each.lead - each.expected) / each.sd, each.sd) for each in timings])
        return np.linalg.solve(*self._normal_equations(fit, own, prior))[-len(own) :]

    def _normal_equations(
        self, fit: Fit, further: Sequence[Array] = (), prior: Array | None = None
    ) -> tuple[Array, Array]:
        """`further` parameters have these slopes, and in the `prior` a residual and an sd each."""
        slopes = fit.unexplained(_columns([*self._slopes(fit), *further], self.weights))
        surprise, sds = self._prior_residuals(fit.model)
        if prior is not None:
            surprise, sds = np.hstack([[surprise, sds], prior.T])
        hessian = (slopes @ slopes.swapaxes(2, 3)).sum(axis=(0, 1)) + np.diag(sds**-2)
        pull = (slopes @ fit.residuals.view(float)[..., None]).sum(axis=(0, 1))[:, 0]
        return hessian, pull - surprise / sds

    def _slopes(self, fit: Fit) -> list[Array]:
        """How the prediction changes with each parameter."""
        spectra, model = self.spectra, fit.model
        responses = fit.responses
        predicted = (self._targets.view(complex) - fit.residuals) * self._scales
        driven = sum(g * u for g, u in zip(responses, fit.inputs, strict=True))
        sections, slopes = model.sections, []
        for parameter in range(model.family.poles):
            index = model.section_of(parameter)
            old, new = sections[index], model.nudged(parameter, _NUDGE)[index]
            change = 1 - section_at(new, spectra.delta) / section_at(old, spectra.delta)
            if spectra.on_one_clock:
                slopes.append(predicted * (change / _NUDGE))
            else:
                clock = spectra.row_delta, spectra.spacings
                of_free = 1 - section_at(new, *clock) / section_at(old, *clock)
                slopes.append((driven * change + (predicted - driven) * of_free) / _NUDGE)
        earlier, curved = spectra.earlier, []
        for index, response in enumerate(responses):
            whole, part = divmod(float(model.delays[index]), 1)
            pieces = self._pieces(model, index, int(whole))
            slopes.append(response * (pieces.sum(axis=0) * earlier))
            curved += list(response * (pieces * (1 + part * earlier))) if spectra.curve else []
        return slopes + curved

    def _silence(self, shapes: Array) -> Array:
        """(p, columns, columns): the price of answering inputs at which the outputs are silent.

        Without it, a model of a closed loop can explain the noise by the controller's inverse.
        """
        prices = ((self._unanswered * shapes) @ shapes.conj().T).real  # (p, a, zeros, zeros)
        outputs, inputs, *_ = prices.shape
        if inputs == 1:
            return prices[:, 0]
        apart = prices[:, :, :, None] * np.eye(inputs)[:, None, :, None]
        return apart.reshape(outputs, inputs * len(shapes), -1)

    def _prior_residuals(self, model: Model) -> tuple[Array, Array]:
        means, sds = model.prior(self.pace)
        shifts = self._prior_shifts[: len(sds)] * (sds < 3)  # The vague ones say nothing to shake.
        return (model.parameters - means) / sds - shifts, sds

    def _pieces(self, model: Model, index: int, delay: int) -> Array:
        pieces = self.spectra.delayed(index, delay)
        if self.spectra.curve:
            return pieces * np.exp(model.log_slopes[index])[:, None, None, None]
        return pieces

    def _inputs(self, model: Model) -> list[Array]:
        """After the curve and the dead time. Between samples that is a linear interpolation."""
        found = []
        for index, delay in enumerate(model.delays.tolist()):
            between = 1 + (delay % 1) * self.spectra.earlier
            found.append(self._pieces(model, index, int(delay)).sum(axis=0) * between)
        return found

    def _modes(self, model: Model) -> list[Array]:
        """The free responses to a pulse in the first row: itself, every mode, and a drift."""
        spectra = self.spectra
        delta, spacing = spectra.row_delta, 1.0 if spectra.on_one_clock else spectra.spacings
        columns = [np.ones_like(delta)]
        for section in model.sections:
            slower = columns[-1] / section_at(section, delta, spacing)
            columns += [slower * delta, slower][2 - len(section) :]
        return [*columns, columns[-1] / delta]


def _shapes(model: Model, delta: Array) -> Array:
    poles, zeros = model.family
    shape = (1 + delta / 2) ** (poles - zeros - 1)
    for section in model.sections:
        shape /= section_at(section, delta)
    return np.array([shape * delta**power for power in range(zeros + 1)])


def _columns(spectra: list[Array], weights: Array) -> Array:
    """(l, p, columns, 2 k): weighted, with real and imaginary parts in turn."""
    table = np.empty((*weights.shape[:2], len(spectra), weights.shape[2]), complex)
    for index, spectrum in enumerate(spectra):
        np.multiply(spectrum, weights, out=table[:, :, index])
    return table.view(float)


def _less(columns: Array, basis: Array, inverse: Array) -> Array:
    return columns - columns @ basis.swapaxes(2, 3) @ inverse @ basis


def _inverse(gram: Array) -> Array:
    """A column of zeros, as for an upset that a log does not have, gets no weight."""
    if gram.shape[-1] == 1:
        return 1 / (gram + 1e-300)
    sizes = np.sqrt(gram.diagonal(0, -2, -1) + 1e-200)
    outer = sizes[..., None] * sizes[..., None, :]
    return np.linalg.inv(gram / outer + _RIDGE * np.eye(gram.shape[-1])) / outer
