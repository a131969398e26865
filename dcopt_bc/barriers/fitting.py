"""Fits a barrier and its multipliers to samples of its conditions, as starts for the engine.

Each sample asks for a fixed margin, so a barrier gains nothing by flattening out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from scipy.linalg import lapack

from dcopt_bc.algebra.work import Budget, spend
from dcopt_bc.barriers.samples import Sampler, Samples, joined
from dcopt_bc.geometry.arrays import Floats

# The price of a barrier's mean square and of a multiplier's, beside that of a missed margin.
_RIDGE, _MULTIPLIER_RIDGE = 1e-11, 1e-8
# A descent ends at this loss, or once so many steps together have gained less than this share.
_STEPS, _EXACT, _PATIENCE, _LEAST_GAIN = 120, 1e-5, 8, 0.02
# The lengths that a step may have, and how the damping changes after each.
_LENGTHS = np.array([0.0, 0.05, 0.2, 0.5, 1.0, 2.0])
_DAMPING_AFTER = (30.0, 3.0, 1.0, 0.5, 0.2, 0.1)
# Each refinement adds up to so many of the points at which a fit fails.
_REFINEMENTS, _ADDED = 6, 150
# The steps of the search for such points, in the frame's units.
_SEARCH = (0.1, 0.03)
# The weights of an excess with which the starts begin, in turn.
_EXCESS, _GUESSED = (0.1, 0.01, 0.0, 1.0), 2
# Losses. A form is given up if its first few starts all end above the last.
_GOOD, _FAIR, _HOPELESS, _FEWEST = 1e-3, 2e-2, 0.3, 6
# Once a start has come below this loss, so many times the starts are made.
_PROMISING, _PERSISTENCE = 5e-3, 5
# Two barriers at a smaller angle are one.
_SAME = 0.9999


@dataclass(frozen=True, eq=False)
class Fit:
    """The unknowns of the barrier and of the multipliers."""

    barrier: Floats
    multipliers: Floats
    loss: float


class Fitter:
    """Works in bases that are orthonormal on the samples. Multipliers in `signed` stay from 0 up."""

    def __init__(
        self, sampler: Sampler, signed: Sequence[int], random: np.random.Generator
    ) -> None:
        self._sampler, self._random, self._signed = sampler, random, list(signed)
        self._for_barrier = _whitening(sampler.pool.barrier)
        self._for_multipliers = _whitening(sampler.pool.multipliers)
        self._chosen = self._whitened(sampler.pool.rows(np.flatnonzero(sampler.pool.is_first)))

    def fits(self, guess: Floats, starts: int, budget: Budget) -> Iterator[Fit]:
        """Distinct fits: each good one at once, and then the best of the others."""
        tried: list[Fit] = []
        given: list[Fit] = []
        is_promising = False
        for number, excess in enumerate(cycle(_EXCESS)):
            least = min((fit.loss for fit in tried), default=np.inf)
            most = _FEWEST if least > _HOPELESS else starts * (_PERSISTENCE if is_promising else 1)
            if budget.is_spent or number >= most:
                break
            fit = self._start(
                number, np.linalg.solve(self._for_multipliers, guess).astype(float), excess
            )
            fit = self._descended(self._descended(fit, excess) if excess else fit)
            if fit.loss < _FAIR and not any(_is_same(fit, other) for other in given):
                is_promising |= fit.loss < _PROMISING
                fit = self._refined(fit)
                if fit.loss < _GOOD:
                    given.append(fit)
                    yield self._in_given_bases(fit)
            tried.append(fit)
        best = min(tried, key=lambda fit: fit.loss, default=None)
        if best is not None and not given and best.loss < _FAIR:
            yield self._in_given_bases(best)

    def _start(self, number: int, guess: Floats, excess: float) -> Fit:
        """A random fit, or the best barrier for multipliers at or round the guess, which is convex."""
        z = self._random.standard_normal(len(self._for_barrier))
        w = 0.3 * self._random.standard_normal(guess.size)
        if number >= _GUESSED and number % 3:
            return Fit(z, w, np.inf)
        w = guess if number < _GUESSED else self._random.random() * guess + w
        return self._descended(Fit(0 * z, w, np.inf), excess, is_held=True)

    def _in_given_bases(self, fit: Fit) -> Fit:
        return Fit(
            self._for_barrier @ fit.barrier, self._for_multipliers @ fit.multipliers, fit.loss
        )

    def _whitened(self, samples: Samples) -> Samples:
        return replace(
            samples,
            linear=samples.linear @ self._for_barrier,
            barrier=samples.barrier @ self._for_barrier,
            multipliers=samples.multipliers @ self._for_multipliers,
        )

    def _failing(self, fit: Fit) -> Samples:
        """Points at which the fit lacks most of its margin: from the pool, and downhill from those."""
        samples = self._sampler.pool
        for spread in (*_SEARCH, 0.0):
            margins = samples.margins(fit.barrier, fit.multipliers)
            worst = np.argsort(margins)[:_ADDED]
            if not spread or margins[worst[-1]] < 0:
                break
            samples = self._sampler.around(samples.rows(worst), spread)
        return samples.rows(worst[margins[worst] < 0.5])

    def _refined(self, fit: Fit) -> Fit:
        """The fit after it has learnt the points at which it fails. Later starts have those too."""
        for _ in range(_REFINEMENTS):
            if not (failing := self._failing(self._in_given_bases(fit))).group.size:
                break
            self._chosen = joined([self._chosen, self._whitened(failing)])
            if (fit := self._descended(fit)).loss > _HOPELESS:
                break
        return fit

    def _descended(self, start: Fit, excess: float = 0.0, is_held: bool = False) -> Fit:
        """Gauss–Newton on the squares of what the samples lack of their margin.

        Where there is a cofactor, an excess counts too, with the weight `excess`. That leads to
        surfaces that the flow runs along, near which the barriers of hard problems lie. The
        multipliers do not move if `is_held`.
        """
        z, w = start.barrier, start.multipliers
        samples = self._chosen
        size, damping, losses = z.size, 1e-3, [np.inf] * _PATIENCE
        ridge = np.repeat([_RIDGE, _MULTIPLIER_RIDGE], [size, w.size])
        above = excess * samples.has_cofactor * samples.weights
        x = np.r_[z, w]
        for _ in range(_STEPS):
            x[size:][self._signed] = np.abs(x[size:][self._signed])
            line, value, factor = samples.parts(x[:size], x[size:])
            lack = 1 - line + factor * value
            weights = np.where(lack > 0, samples.weights, above)
            losses.append(float(np.square(weights * lack).sum() + ridge @ x**2))
            if not _EXACT < losses[-1] < (1 - _LEAST_GAIN) * losses[-1 - _PATIENCE]:
                break
            rows = np.flatnonzero(weights)
            slopes = weights[rows, None] * np.hstack(
                [
                    samples.linear[rows] - factor[rows, None] * samples.barrier[rows],
                    -value[rows, None] * samples.multipliers[rows] * (not is_held),
                ]
            )
            spend(step_work(x.size, rows.size, lack.size))
            scale = np.repeat([1 / (1 + own @ own) for own in (x[:size], x[size:])], [size, w.size])
            normal = slopes.T @ slopes + np.diag(ridge + damping * scale)
            root, step, failure = lapack.dposv(
                normal, slopes.T @ (weights * lack)[rows] - ridge * x
            )
            if failure:
                damping *= 100
                continue
            # The valleys are curved, so the step bends to cancel the product of its own two parts.
            first = samples.parts(step[:size], step[size:])
            bend = lapack.dpotrs(root, slopes.T @ (weights * first[1] * first[2])[rows])[0]
            second, t = samples.parts(bend[:size], bend[size:]), _LENGTHS[:, None]
            line, value, factor = (
                a + t * (b + t * c)
                for a, b, c in zip((line, value, factor), first, second, strict=True)
            )
            lack, moved = 1 - line + factor * value, x + t * (step + t * bend)
            reached = np.square(np.where(lack > 0, samples.weights, above) * lack).sum(axis=1)
            best = int(np.argmin(reached + moved**2 @ ridge))
            x, damping = moved[best], damping * _DAMPING_AFTER[best]
        return Fit(x[:size], x[size:], losses[-1])


def step_work(unknowns: int, active: int, samples: int) -> float:
    """For one step of a descent, in which so many of the samples count."""
    return 3e-4 + 1e-7 * samples + 1e-10 * unknowns * (active * unknowns + 30 * samples)


def _whitening(values: Floats) -> Floats:
    """Columns that mix those of `values` into orthonormal ones, and only those that share samples."""
    used = np.maximum((values != 0).sum(axis=0), 1)
    gram = values.T @ values / np.sqrt(np.outer(used, used))
    gram += np.diag(1e-9 * gram.diagonal() + (gram.diagonal() == 0))
    return np.linalg.inv(np.linalg.cholesky(gram)).T


def _is_same(first: Fit, second: Fit) -> bool:
    lengths = np.linalg.norm(first.barrier) * np.linalg.norm(second.barrier)
    return bool(first.barrier @ second.barrier > _SAME * lengths)
