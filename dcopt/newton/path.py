"""Newton steps on weight · cᵀz + barrier(z) + ½‖(z − anchor) / radii‖².

The ball keeps variables that cost nothing from growing without end, and widens where the objective
pushes against it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcopt.bmi.multipliers import Multipliers
from dcopt.newton.barrier import Barrier, Inside
from dcopt.newton.metric import Metric, diagonal_at
from dcopt.newton.model import Model
from dcopt.newton.work import Work
from dcopt.support.arrays import Floats, Mask

# A point with a smaller Newton decrement counts as centred.
_CENTRED = 0.5
# A step is judged by the share of its promise that it keeps.
_ACCEPTED, _FAIR, _GOOD, _BEYOND = 0.1, 0.5, 0.75, 1.2
_FIRST_RADIUS, _HALVINGS, _DOUBLINGS = 4.0, 20, 8
# The metric is kept unless a radius falls below this share.
_NOTICEABLE = 0.7
# Below this share of the objective's terms, a gain is lost in their rounding.
_ROUNDING = 1e-15
# The barrier alone fills the ball to about its degree, and hardly at all on the small side. A ball
# that is kept fuller presses back what grows for nothing, and with that the condition number.
_FULL, _FULL_WHEN_SMALL, _NARROWEST = 3.0, 0.5, 0.3


@dataclass(frozen=True, eq=False)
class Ball:
    """`small` is the small side of the products."""

    anchor: Floats
    radii: Floats
    small: Mask

    def filling(self, z: Floats) -> float:
        """The squared norm of z in it."""
        scaled = (z - self.anchor) / self.radii
        return float(scaled @ scaled)

    def widened(self, small: float, other: float) -> "Ball":
        """With a factor on the radii of each side."""
        return replace(self, radii=self.radii * np.where(self.small, small, other))

    def around(self, z: Floats, degree: float) -> "Ball":
        """Wide enough that z fills it no more than a barrier of this degree would."""
        distance = np.abs(z - self.anchor)
        radii = np.maximum(self.radii, distance / np.sqrt(degree))
        parts = (distance / radii) ** 2 / degree
        small = parts @ self.small
        excess = np.where(self.small, small / _FULL_WHEN_SMALL, (parts.sum() - small) / _FULL)
        return Ball(self.anchor, radii * np.sqrt(np.maximum(excess, 1.0)), self.small)

    def narrowed(self, z: Floats, degree: float) -> "Ball":
        """Closer round the variables that are not on the small side, if they leave it empty."""
        filling = self.widened(np.inf, 1.0).filling(z) / (_FULL * degree)
        return self.widened(1.0, float(np.clip(np.sqrt(filling), _NARROWEST, 1.0)))


@dataclass(frozen=True, eq=False)
class _Trial:
    point: Inside | None
    gain: float
    promised: float
    length: float
    is_cut: bool


class Path:
    """A point on its way to the centre for `weight`, which the caller raises.

    Attributes:
        is_stuck: Whether rounding errors kept the last step from gaining.
    """

    def __init__(self, barrier: Barrier, point: Inside, ball: Ball, work: Work) -> None:
        self.barrier, self.point, self.ball, self._work = barrier, point, ball, work
        self.weight, self.is_stuck, self._radius = 0.0, False, _FIRST_RADIUS
        self._small = np.flatnonzero(ball.small)
        self._metric: Metric | None = None
        self._frames: list[tuple[Floats, Floats]] = []

    @property
    def metric(self) -> Metric:
        """The metric at the point."""
        if self._metric is None:
            self._work.count()
            self._metric = Metric.at(self.barrier, self.point, self.ball.radii, self._small)
        return self._metric

    @property
    def gap(self) -> float:
        """At a centre, about how far the objective is from its local minimum."""
        return (self.barrier.degree + self.ball.filling(self.point.z)) / self.weight

    def advance(self, tolerance: float = _CENTRED) -> bool:
        """Take a step. False if the point is centred, or stuck."""
        try:
            model = Model(self.metric, self._gradient())
            self.is_stuck = not model.decrement < tolerance
            moved = self._stepped(model) if np.inf > model.decrement >= tolerance else None
        except (np.linalg.LinAlgError, ValueError):
            self.is_stuck, moved = True, None
        if moved is None:
            return False
        self.point, self._metric, self._frames, self.is_stuck = moved, None, [], False
        self.ball = self.ball.around(moved.z, max(self.barrier.degree, 1.0))
        return True

    def tighten(self, factor: float) -> None:
        """Raise the weight, and narrow the ball."""
        ball = self.ball.narrowed(self.point.z, max(self.barrier.degree, 1.0))
        if (ball.radii < _NOTICEABLE * self.ball.radii).any():
            self._metric = None
        self.weight, self.ball = factor * self.weight, ball

    def multipliers(self) -> Multipliers:
        """The estimate that one more step gives."""
        metric, barrier, z = self.metric, self.barrier, self.point.z
        whitened = metric.whitened(self._gradient())
        step = metric.step(-metric.tangent(whitened))
        prices = [
            stack.weights * (inverse + inverse @ stack.change(z, step) @ inverse) / self.weight
            for stack, inverse in zip(barrier.stacks, metric.inverses, strict=True)
        ]
        return barrier.multipliers(prices, metric.prices(whitened) / self.weight)

    def _gradient(self) -> Floats:
        barrier, z, ball = self.barrier, self.point.z, self.ball
        total = self.weight * barrier.bmi.objective + (z - ball.anchor) / ball.radii**2
        total -= np.bincount(barrier.bounded, barrier.signs / self.point.gaps, z.size)
        for stack, inverse in zip(barrier.stacks, self.metric.inverses, strict=True):
            total += stack.gradient(z, stack.weights * inverse)
        return total

    def _stepped(self, model: Model) -> Inside | None:
        noise = (
            _ROUNDING * self.weight * (np.abs(self.barrier.bmi.objective) @ np.abs(self.point.z))
        )
        trial = self._tried(*model.step(self._radius))
        if trial.gain > _ACCEPTED * trial.promised:
            trial = self._lengthened(model, trial)
        for _ in range(_HALVINGS):
            if trial.gain > _ACCEPTED * trial.promised or trial.promised < noise:
                break
            trial = self._tried(*model.step(trial.length / 2))
        if trial.is_cut:
            self._radius = trial.length * (1.5 if trial.gain > _FAIR * trial.promised else 1.0)
        else:
            self._radius = max(self._radius, trial.length)
        return trial.point if trial.gain > noise else None

    def _lengthened(self, model: Model, trial: _Trial) -> _Trial:
        """Longer steps for as long as they pay. A logarithm often gives more than its model says."""
        whole, promised, _ = model.step(np.inf)
        for _ in range(_DOUBLINGS):
            if trial.gain < (_GOOD if trial.is_cut else _BEYOND) * trial.promised:
                break
            if trial.is_cut:
                longer = self._tried(*model.step(2 * trial.length))
            else:
                factor = 2 * trial.length / np.linalg.norm(whole)
                longer = self._tried(factor * whole, promised, False, is_dear=False)
            if not longer.gain > trial.gain:
                break
            trial = longer
        return trial

    def _tried(
        self, whitened: Floats, promised: float, is_cut: bool, is_dear: bool = True
    ) -> _Trial:
        """The end of a curved step.

        Along a valley, a thin slack turns. A straight step then soon leaves the cone, so the step
        is bent to reach (I + X) S (I + X), which has the same slope and is never indefinite.
        """
        metric, barrier, z = self.metric, self.barrier, self.point.z
        step = metric.step(whitened)
        end = z + step
        if self._small.size and barrier.stacks:
            factors = self._turned(step)
            slacks = [factor @ factor.mT for factor in factors]
            point, gain = self._judged(metric.towards(metric.towards(end, slacks), slacks))
            if is_dear and not gain > _FAIR * promised:
                # The old metric does not know which directions are thin after the turn.
                self._work.count()
                diagonal = diagonal_at(barrier, self.point, self.ball.radii)
                try:
                    further = Metric(barrier, end, factors, diagonal, self._small)
                    other = self._judged(further.towards(end, slacks))
                    point, gain = max((point, gain), other, key=lambda pair: pair[1])
                except np.linalg.LinAlgError:
                    pass
        else:
            point, gain = self._judged(end)
        return _Trial(point, gain, promised, float(np.sqrt(whitened @ whitened)), is_cut)

    def _turned(self, step: Floats) -> list[Floats]:
        """The factors (I + X) √S, where XS + SX is the step's change of the slack S."""
        self._frames = self._frames or [np.linalg.svd(each)[:2] for each in self.point.factors]
        factors = []
        for stack, (vectors, roots) in zip(self.barrier.stacks, self._frames, strict=True):
            change, values = vectors.mT @ stack.change(self.point.z, step) @ vectors, roots**2
            turn = change / (values[:, None] + values[:, :, None])
            factors.append((vectors - vectors @ turn) * roots[:, None])
        return factors

    def _judged(self, end: Floats) -> tuple[Inside | None, float]:
        z, before = self.metric.onto_equalities(end), self.point
        if z is None or (point := self.barrier.at(z)) is None:
            return None, -np.inf
        gain = self.weight * (self.barrier.bmi.objective @ (before.z - z))
        gain += (self.ball.filling(before.z) - self.ball.filling(z)) / 2
        return point, float(gain + before.barrier - point.barrier)
