"""Gauss-Newton, Levenberg-Marquardt and Newton: one small step rule each, and one loop for all.

Nothing here knows seismology. A `Problem` supplies the misfit's expansion about a point, a
`Solver` turns it into a step, and `minimise` deals with bounds, kinks and convergence.
"""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc import linalg
from jaxloc.errors import InputError
from jaxloc.linalg import Column, Matrix, select

Scalar = Float[Array, ""]


class Status(enum.IntEnum):
    """How a solve ended. Tables show the name in lower case."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    """Still moving or oscillating at the limit: raise it, or use a damped solver."""
    SADDLE = 2
    """Stationary, but not a minimum: use a safeguarded solver or another start."""
    DIVERGED = 3
    """Ran away, or the misfit is not finite: use a damped solver, or check the model and data."""
    RUNNING = 4


class Quadratic(NamedTuple):
    """The misfit after a step s is about `misfit - 2 descent·s + s·hessian·s`."""

    misfit: Scalar
    descent: Column
    """Minus half the gradient: Aᵀr, for the weighted Jacobian A and residuals r."""
    normal: Matrix
    """AᵀA, the Gauss-Newton approximation to `hessian`."""
    hessian: Matrix | None = None
    """Half the matrix of second derivatives; present if the solver `needs_hessian`."""

    @property
    def curvature(self) -> Matrix:
        return self.normal if self.hessian is None else self.hessian

    def gain(self, step: Column) -> Scalar:
        """The fall in misfit that this expansion predicts for a step."""
        return (step * (2 * self.descent - linalg.apply(self.curvature, step))).sum()

    def restricted(self, free: Bool[Array, " n"], barred: Column) -> "Quadratic":
        """The same for steps that change only `free` parameters, at right angles to `barred`."""
        descent = jnp.where(free, self.descent, 0)
        return Quadratic(
            self.misfit,
            descent - barred * (descent * barred).sum(),
            linalg.restrict(self.normal, free, barred),
            None if self.hessian is None else linalg.restrict(self.hessian, free, barred),
        )


class Problem(Protocol):
    """What `minimise` needs. A point is any pytree; a step is a vector of n numbers."""

    def expand(self, point: Any, *, hessian: bool, refit: bool) -> tuple[Any, Quadratic]:
        """The point, with its linear parameters fitted anew if asked, and the expansion there."""

    def move(self, point: Any, step: Column) -> Any:
        """The point after a step."""

    def room(self, point: Any) -> tuple[Column, Column]:
        """The least and greatest step that each parameter may take: both zero if it is held."""

    def probe(self, point: Any) -> Column:
        """A short step off a lower bound, for parameters whose derivatives can vanish there."""


# The step rules.


class Solver(eqx.Module):
    """A step rule. Subclass it and write `step`; write `adapt` too if the damping changes."""

    max_iterations: int = eqx.field(default=100, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-6, static=True, kw_only=True)
    """Converged when an undamped step would lower the misfit by less than this share of it."""

    needs_hessian: ClassVar[bool] = False
    descends: ClassVar[bool] = False
    """Whether a step that raises the misfit is taken back and tried again with new damping."""
    refits: ClassVar[bool] = False
    """Whether linear parameters (the origin time) are fitted anew at each trial point."""

    def __check_init__(self) -> None:
        if not 1 <= self.max_iterations <= 100_000:
            raise InputError(
                "the iteration limit must be at least 1 and at most 100,000, "
                f"not {self.max_iterations}"
            )

    @abc.abstractmethod
    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        """The next step. Held parameters have already been uncoupled from the others."""

    def first_damping(self) -> float:
        """The damping of the first step."""
        return 0.0

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        """The damping for the next step, given whether the last one lowered the misfit.

        For a rule that `descends`, a fall counts only if it is a quarter of that predicted.
        """
        return damping


def _singular_value_step(quadratic: Quadratic, cutoff: float, share: Scalar | float) -> Column:
    """The least-squares step V (W + share·max W)⁻¹ Uᵀr, less singular values below the cut-off."""
    squares, axes = jnp.linalg.eigh(quadratic.normal)
    kept = squares > max(cutoff**2, 4 * float(jnp.finfo(squares.dtype).eps)) * squares[-1]
    singular = jnp.sqrt(jnp.where(kept, squares, 1))
    along = linalg.apply(axes.T, quadratic.descent) / (singular * (singular + share * singular[-1]))
    return linalg.apply(axes, jnp.where(kept, along, 0))


class GaussNewton(Solver):
    """Geiger's method: plain, undamped least-squares steps, with a singular-value cut-off."""

    cutoff: float = linalg.SINGULAR_VALUE_CUTOFF

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return _singular_value_step(quadratic, self.cutoff, 0.0)


class DampedGaussNewton(Solver):
    """Gauss-Newton with a constant added to the diagonal of the normal matrix."""

    damping: float = 1e-3

    def first_damping(self) -> float:
        return self.damping

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent, damping)


class StepHalving(Solver):
    """Step-length control: the Gauss-Newton step, halved until the misfit falls.

    The damping counts the halvings.
    """

    descends: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent) * 0.5**damping

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        return jnp.where(fell, jnp.maximum(damping - 1, 0), damping + 1)


class BallardReeves(Solver):
    """Damping added to the singular values, as a share of the largest.

    It starts when the misfit first rises, and each later rise multiplies it by
    `constant + growth * iteration / max_iterations`.
    """

    initial_damping: float = 1e-2
    constant: float = 1.0
    growth: float = 1.0

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return _singular_value_step(quadratic, linalg.SINGULAR_VALUE_CUTOFF, damping)

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        progress = iteration.astype(damping.dtype) / self.max_iterations
        grown = damping * (self.constant + self.growth * progress)
        return jnp.where(fell, damping, jnp.maximum(grown, self.initial_damping))


class LevenbergMarquardt(Solver):
    """Ballard's schedule: no damping until a step fails, then tenfold up on each failure and
    tenfold down on each success."""

    initial_damping: float = 1e-3
    factor: float = 10.0

    descends: ClassVar[bool] = True
    refits: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent, damping)

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        raised = jnp.where(damping == 0, self.initial_damping, damping * self.factor)
        lowered = jnp.where(damping < 1e-6 * self.initial_damping, 0, damping / self.factor)
        return jnp.where(fell, lowered, raised)


class PureNewton(Solver):
    """Thurber's method: full Newton steps. It may climb, and may end on a saddle."""

    needs_hessian: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.curvature, quadratic.descent)


class Newton(LevenbergMarquardt):
    """Newton's method, safeguarded so that it cannot climb or settle on a saddle.

    Failed steps are damped as in Levenberg-Marquardt. Where the Hessian is indefinite the step is
    Gauss-Newton's, and once that gains little, it also slides down the concave direction.
    """

    needs_hessian: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        misfit, descent, hessian = quadratic.misfit, quadratic.descent, quadratic.curvature
        _, convex, concave = linalg.invert(linalg.add_diagonal(hessian, linalg.ridge(hessian)))
        step = linalg.solve(jnp.where(convex, hessian, quadratic.normal), descent, damping)

        bend = jnp.where(convex, 1, jnp.abs((concave * linalg.apply(hessian, concave)).sum()))
        length = jnp.sqrt(0.1 * misfit * bend) / (bend + damping * (concave**2).sum())
        length = jnp.where((concave * descent).sum() > 0, length, -length)
        stuck = ~convex & ((step * descent).sum() < 0.01 * misfit)
        return step + jnp.where(stuck, length * concave, 0)


SOLVERS: dict[str, type[Solver]] = {
    "lm": LevenbergMarquardt,
    "gauss-newton": GaussNewton,
    "damped-gauss-newton": DampedGaussNewton,
    "step-halving": StepHalving,
    "ballard-reeves": BallardReeves,
    "newton": Newton,
    "pure-newton": PureNewton,
}


def as_solver(solver: Solver | str, max_iterations: int | None = None) -> Solver:
    """A solver from its name in `SOLVERS`, or as given."""
    if not isinstance(solver, Solver):
        if solver not in SOLVERS:
            raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
        solver = SOLVERS[solver]()
    if max_iterations is None:
        return solver
    return dataclasses.replace(solver, max_iterations=max_iterations)


def solver_name(solver: Solver) -> str:
    """The name in `SOLVERS`, or the class name of a user's own rule."""
    return {rule: name for name, rule in SOLVERS.items()}.get(type(solver), type(solver).__name__)


# The loop.


class Crease(NamedTuple):
    """A kink in the misfit that the solver is following, and how things stood on reaching it."""

    across: Column
    """The unit normal, or zeros away from any kink."""
    misfit: Scalar
    damping: Scalar


class State(NamedTuple):
    """Everything the loop carries, so that a solve can be paused, regrouped and resumed."""

    point: Any
    quadratic: Quadratic
    """At `point`. The misfit is infinite until the first evaluation."""
    step: Column
    """The step to try next."""
    damping: Scalar
    crease: Crease
    probed: Bool[Array, ""]
    was_resolved: Bool[Array, ""]
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    status: Int[Array, ""]


class Trace(NamedTuple):
    """Row 0 is the start and row i the end of iteration i. Rows beyond the last hold NaN."""

    point: Any
    misfit: Float[Array, " rows"]
    step: Float[Array, "rows n"]
    """The step that led here, and the damping that it had."""
    damping: Float[Array, " rows"]
    condition_number: Float[Array, " rows"]
    """Of the weighted Jacobian's free columns."""
    evaluations: Float[Array, " rows"]


def begin(start: Any, solver: Solver, no_step: Float[Any, "*batch n"]) -> State:
    """The state before the first evaluation. A NumPy `no_step` gives a batch, on the host."""
    xp = no_step.__array_namespace__()
    zero, square = no_step[..., 0], no_step[..., None] * no_step[..., None, :]
    count = xp.zeros(zero.shape, xp.int32)
    return State(
        point=start,
        quadratic=Quadratic(
            zero + xp.inf, no_step, square, square if solver.needs_hessian else None
        ),
        step=no_step,
        damping=zero + solver.first_damping(),
        crease=Crease(no_step, zero, zero),
        probed=xp.zeros(zero.shape, bool),
        was_resolved=xp.zeros(zero.shape, bool),
        iterations=count,
        evaluations=count,
        status=count + int(Status.RUNNING),
    )


def resume(problem: Problem, state: State, solver: Solver, evaluations: Any) -> State:
    """Iterate until the solve ends, or the misfit has been evaluated this many more times."""
    limit = state.evaluations + evaluations
    return jax.lax.while_loop(
        lambda state: (state.status == Status.RUNNING) & (state.evaluations < limit),
        lambda state: _advance(problem, state, solver),
        state,
    )


def minimise(
    problem: Problem, start: Any, solver: Solver, *, trace: bool = False
) -> tuple[State, Trace | None]:
    """Iterate from `start` to the end, and keep every iterate if asked."""
    state = begin(start, solver, jnp.zeros_like(problem.room(start)[0]))
    if not trace:
        return resume(problem, state, solver, max_evaluations(solver)), None

    def record(before: State, after: State) -> Trace:
        lower, upper = problem.room(after.point)
        squares = jnp.linalg.eigvalsh(linalg.restrict(after.quadratic.normal, lower < upper))
        condition_number = jnp.sqrt(squares[-1] / jnp.maximum(squares[0], 0))
        misfit, count = after.quadratic.misfit, after.evaluations.astype(squares.dtype)
        return Trace(after.point, misfit, before.step, before.damping, condition_number, count)

    def advance(carry: tuple[State, Trace]) -> tuple[State, Trace]:
        before, rows = carry
        after = _advance(problem, before, solver)
        new = (after.iterations > before.iterations) | (before.evaluations == 0)
        row = jnp.where(new, after.iterations, solver.max_iterations + 1)
        return after, jax.tree.map(
            lambda column, value: column.at[row].set(value, mode="drop"),
            rows,
            record(before, after),
        )

    blank = jax.tree.map(
        lambda value: jnp.full((solver.max_iterations + 1, *value.shape), jnp.nan, value.dtype),
        jax.eval_shape(record, state, state),
    )
    return jax.lax.while_loop(lambda c: c[0].status == Status.RUNNING, advance, (state, blank))


def max_evaluations(solver: Solver) -> int:
    """Steps that are taken back do not count as iterations, so they need a limit of their own."""
    return 5 * solver.max_iterations + 50


def _negligible(misfit: Scalar, solver: Solver) -> Scalar:
    """A change in misfit too small to pursue. The constant ends the approach to a perfect fit."""
    rounding = 16 * float(jnp.finfo(misfit.dtype).eps)
    return max(solver.tolerance, rounding) * (misfit + 1e-4)


def _advance(problem: Problem, state: State, solver: Solver) -> State:
    """One evaluation of the misfit, and the choice of the next step."""
    state, stalled = _try_step(problem, state, solver)
    state, at_rest, on_saddle = _choose_step(problem, state, solver)
    misfit, crease = state.quadratic.misfit, state.crease
    at_rest = stalled | (at_rest & ~(on_saddle & solver.descends))

    # Having gained along a kink, look again whether the way across it now leads down.
    leave = at_rest & crease.across.any() & (crease.misfit - misfit > _stall(misfit, solver))
    # On a bound where a parameter's derivatives vanish, only a trial shows which way is down.
    lower, upper = problem.room(state.point)
    size = linalg.diagonal(state.quadratic.normal)
    blind = (lower == 0) & (size < 1e-9 * size.max())
    probe = jnp.where(blind, jnp.minimum(problem.probe(state.point), upper), 0)
    probing = at_rest & ~leave & ~state.probed & probe.any() & solver.descends

    spent = state.iterations >= solver.max_iterations
    spent |= state.evaluations >= max_evaluations(solver)
    status = jnp.where(spent, Status.MAX_ITERATIONS, Status.RUNNING)
    ending = jnp.where(on_saddle & ~stalled, Status.SADDLE, Status.CONVERGED)
    if not solver.descends:
        # A rule that climbs can come to rest far from the data, where the misfit is flat.
        degenerate = _is_degenerate(state.quadratic.normal, lower < upper)
        ending = jnp.where(degenerate & state.was_resolved, Status.DIVERGED, ending)
        state = state._replace(was_resolved=state.was_resolved | ~degenerate)
    status = jnp.where(at_rest & (spent | ~(leave | probing)), ending, status)
    status = jnp.where(jnp.isfinite(misfit), status, Status.DIVERGED)
    leave &= status == Status.RUNNING
    return state._replace(
        step=jnp.where(leave, 0, jnp.where(probing, probe, state.step)),
        damping=jnp.where(leave, crease.damping, state.damping),
        crease=crease._replace(across=jnp.where(leave, 0, crease.across)),
        probed=state.probed | probing,
        status=jnp.where(state.status == Status.RUNNING, status, state.status).astype(jnp.int32),
    )


def _is_degenerate(normal: Matrix, free: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether the derivatives of some free parameter are all but a blend of the others'."""
    normal = linalg.restrict(normal, free)
    inverse = linalg.invert(linalg.add_diagonal(normal, linalg.ridge(normal, 0))).matrix
    inflation = (linalg.diagonal(inverse) * linalg.diagonal(normal)).max()
    return inflation > min(1e8, 0.01 / float(jnp.finfo(normal.dtype).eps))


def _stall(misfit: Scalar, solver: Solver) -> Scalar:
    """A step that promised less than this and still failed has met a kink."""
    return 100 * _negligible(misfit, solver)


def _try_step(problem: Problem, state: State, solver: Solver) -> tuple[State, Bool[Array, ""]]:
    """Evaluate the pending step and take it or not. Also tells if no progress is left to make."""
    old, crease = state.quadratic, state.crease
    point, new = problem.expand(
        problem.move(state.point, state.step), hessian=solver.needs_hessian, refit=solver.refits
    )
    finite = jnp.isfinite(new.misfit + new.descent.sum())
    in_place = ~state.step.any()
    fell = finite & (in_place | (new.misfit < old.misfit))
    taken = fell | (finite & (not solver.descends))
    # Without this, steps that hop across a valley and gain next to nothing are never damped.
    slight = ~in_place & (old.misfit - new.misfit < old.gain(state.step) / 4)
    paid = fell & ~(slight & solver.descends)
    damping = jnp.where(
        in_place, state.damping, solver.adapt(state.damping, paid, state.iterations)
    )

    # The gradient jumps across a kink, so the jump is the kink's normal.
    stalled = finite & ~paid & (jnp.abs(old.gain(state.step)) < _stall(old.misfit, solver))
    stalled &= solver.descends or not solver.needs_hessian  # Pure Newton climbs to saddles.
    jump = jnp.where(state.step != 0, new.descent - old.descent, 0)
    jump = jnp.where(jnp.abs(jump) > 0.02 * jnp.abs(jump).max(), jump, 0)
    enter = stalled & ~crease.across.any() & jump.any()
    reached = Crease(jump / jnp.linalg.norm(jump), old.misfit, damping)

    lost = ~finite & (in_place | (not solver.descends))
    state = state._replace(
        point=select(taken, point, state.point),
        quadratic=select(taken, new, old),
        damping=jnp.where(enter, solver.first_damping(), damping),
        crease=select(enter, reached, crease),
        iterations=state.iterations + (taken & ~in_place),
        evaluations=state.evaluations + 1,
        status=jnp.where(lost, jnp.int32(Status.DIVERGED), state.status),
    )
    return state, stalled & ~enter


def _choose_step(
    problem: Problem, state: State, solver: Solver
) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
    """The rule's step within the bounds; whether the point is stationary; whether a saddle."""
    quadratic, across = state.quadratic, state.crease.across
    lower, upper = problem.room(state.point)
    free = free_parameters(lower, upper, quadratic.descent)

    def rule(quadratic: Quadratic, free: Bool[Array, " n"]) -> tuple[Quadratic, Column]:
        barred = jnp.where(free, across, 0)
        barred /= jnp.maximum(jnp.linalg.norm(barred), 1e-10)
        reduced = quadratic.restricted(free, barred)
        return reduced, jnp.where(free, solver.step(reduced, state.damping), 0)

    reduced, step = rule(quadratic, free)
    # Parameters that reach a bound stop there, and the others are solved for again.
    hit = (step < lower) | (step > upper)
    forced = jnp.where(hit, jnp.clip(step, lower, upper), 0)
    descent = quadratic.descent - linalg.apply(quadratic.curvature, forced)
    _, rest = rule(quadratic._replace(descent=descent), free & ~hit)
    step = jnp.clip(forced + rest, lower, upper)

    curvature = reduced.curvature
    inverse = linalg.invert(linalg.add_diagonal(curvature, linalg.ridge(curvature)))
    decrement = jnp.abs((reduced.descent * linalg.solve(curvature, reduced.descent)).sum())
    negligible = _negligible(quadratic.misfit, solver)
    perfect = quadratic.misfit <= negligible
    on_saddle = ~inverse.definite & ~perfect & solver.needs_hessian
    return state._replace(step=step), perfect | (decrement <= negligible), on_saddle


def free_parameters(lower: Column, upper: Column, descent: Column) -> Bool[Array, " n"]:
    """Those that are neither held nor pressed against a bound."""
    return (lower < upper) & ~((lower == 0) & (descent < 0)) & ~((upper == 0) & (descent > 0))
