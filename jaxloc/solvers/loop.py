"""The one loop that every step rule runs in. It deals with bounds, kinks and convergence."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Column, Matrix, select
from jaxloc.solvers.kinks import Kink
from jaxloc.solvers.problem import Problem, Quadratic, Scalar
from jaxloc.solvers.rules import Solver

_NEAR_THE_END = 0.1
"""While steps promise more than this share of the misfit, the rule alone deals with failures."""
_PERFECT_MISFIT = 1e-4
"""Tolerances are shares of the misfit plus this, which ends the approach to a perfect fit."""
_STALL = 100
"""A step that promised less than this many tolerances, and still failed, has met a kink."""
_LEAST_SHARE_OF_PROMISE = 1 / 4
"""Without it, steps that hop across a valley and gain next to nothing are never damped."""
_BLIND = 1e-9
"""A parameter with less than this share of the largest information has no derivatives."""
_MOST_INFLATION = 1e8
"""Of a variance, by its correlation with the others, before the problem counts as degenerate."""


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


class State(NamedTuple):
    """Everything the loop carries, so that a solve can be paused, regrouped and resumed."""

    point: PyTree
    quadratic: Quadratic
    """At `point`. The misfit is infinite until the first evaluation."""
    step: Column
    """The step to try next."""
    damping: Scalar
    kink: Kink
    stalled_at: Int[Array, ""]
    """The iteration of the last stall."""
    probed: Bool[Array, ""]
    was_resolved: Bool[Array, ""]
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    status: Int[Array, ""]


class Trace(NamedTuple):
    """Row 0 is the start and row i the end of iteration i. Rows beyond the last hold NaN."""

    point: PyTree
    misfit: Float[Array, " rows"]
    step: Float[Array, "rows n"]
    """The step that led here, and the damping that it had."""
    damping: Float[Array, " rows"]
    condition_number: Float[Array, " rows"]
    """Of the weighted Jacobian's free columns."""
    evaluations: Float[Array, " rows"]


def begin(start: PyTree, solver: Solver, no_step: Float[Any, "*batch n"]) -> State:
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
        kink=Kink(zero, no_step, zero, zero),
        stalled_at=count - 1,
        probed=xp.zeros(zero.shape, bool),
        was_resolved=xp.zeros(zero.shape, bool),
        iterations=count,
        evaluations=count,
        status=count + int(Status.RUNNING),
    )


def resume(
    problem: Problem, state: State, solver: Solver, evaluations: int | Int[Array, ""]
) -> State:
    """Iterate until the solve ends, or the misfit has been evaluated this many more times."""
    limit = state.evaluations + evaluations
    return jax.lax.while_loop(
        lambda state: (state.status == Status.RUNNING) & (state.evaluations < limit),
        lambda state: advance(problem, state, solver),
        state,
    )


def minimise(
    problem: Problem, start: PyTree, solver: Solver, *, trace: bool = False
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

    def advance_and_record(carry: tuple[State, Trace]) -> tuple[State, Trace]:
        before, rows = carry
        after = advance(problem, before, solver)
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
    return jax.lax.while_loop(
        lambda c: c[0].status == Status.RUNNING, advance_and_record, (state, blank)
    )


def max_evaluations(solver: Solver) -> int:
    """Steps that are taken back do not count as iterations, so they need a limit of their own."""
    return 5 * solver.max_iterations + 50


def negligible(misfit: Scalar, tolerance: float, roundings: int = 16) -> Scalar:
    """A change in misfit too small to pursue, and never less than so many rounding errors."""
    rounding = roundings * float(jnp.finfo(misfit.dtype).eps)
    return max(tolerance, rounding) * (misfit + _PERFECT_MISFIT)


def advance(problem: Problem, state: State, solver: Solver) -> State:
    """One evaluation of the misfit, and the choice of the next step."""
    is_last_chance = (state.kink.share > 0) | (state.stalled_at == state.iterations)
    state, stalled = _try_step(problem, state, solver)
    state, at_rest, on_saddle = _choose_step(problem, state, solver)
    # A stall ends the solve, unless it is the first at this point and has found a kink.
    stalled &= is_last_chance | (state.kink.share == 0)
    at_rest = stalled | (at_rest & ~(on_saddle & solver.descends))

    # On a bound where a parameter's derivatives vanish, only a trial shows which way is down.
    lower, upper = problem.room(state.point)
    size = linalg.diagonal(state.quadratic.normal)
    blind = (lower == 0) & (size < _BLIND * size.max())
    probe = jnp.where(blind, jnp.minimum(problem.probe(state.point), upper), 0)
    probing = at_rest & ~state.probed & probe.any() & solver.descends

    spent = state.iterations >= solver.max_iterations
    spent |= state.evaluations >= max_evaluations(solver)
    status = jnp.where(spent, Status.MAX_ITERATIONS, Status.RUNNING)
    ending = jnp.where(on_saddle & ~stalled, Status.SADDLE, Status.CONVERGED)
    if not solver.descends:
        # A rule that climbs can come to rest far from the data, where the misfit is flat.
        degenerate = _is_degenerate(state.quadratic.normal, lower < upper)
        ending = jnp.where(degenerate & state.was_resolved, Status.DIVERGED, ending)
        state = state._replace(was_resolved=state.was_resolved | ~degenerate)
    status = jnp.where(at_rest & (spent | ~probing), ending, status)
    status = jnp.where(jnp.isfinite(state.quadratic.misfit), status, Status.DIVERGED)
    return state._replace(
        step=jnp.where(probing, probe, state.step),
        probed=state.probed | probing,
        status=jnp.where(state.status == Status.RUNNING, status, state.status).astype(jnp.int32),
    )


def _is_degenerate(normal: Matrix, free: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether the derivatives of some free parameter are all but a blend of the others'."""
    normal = linalg.restrict(normal, free)
    inverse = linalg.invert(linalg.add_diagonal(normal, linalg.ridge(normal, 0))).matrix
    inflation = (linalg.diagonal(inverse) * linalg.diagonal(normal)).max()
    return inflation > min(_MOST_INFLATION, 0.01 / float(jnp.finfo(normal.dtype).eps))


def _try_step(problem: Problem, state: State, solver: Solver) -> tuple[State, Bool[Array, ""]]:
    """Evaluate the pending step and take it or not. Also tells if no progress is left to make."""
    old = state.quadratic
    point, new = problem.expand(
        problem.move(state.point, state.step), hessian=solver.needs_hessian, refit=solver.refits
    )
    finite = jnp.isfinite(new.misfit + new.descent.sum())
    in_place = ~state.step.any()
    fell = finite & (in_place | (new.misfit < old.misfit))
    taken = fell | (finite & (not solver.descends))
    slight = ~in_place & (old.misfit - new.misfit < _LEAST_SHARE_OF_PROMISE * old.gain(state.step))
    paid = fell & ~(slight & solver.descends)
    damping = jnp.where(
        in_place, state.damping, solver.adapt(state.damping, paid, state.iterations)
    )

    promise, failed = jnp.abs(old.gain(state.step)), finite & ~paid
    stalled = failed & (promise < _STALL * negligible(old.misfit, solver.tolerance))
    stalled &= solver.descends or not solver.needs_hessian  # Pure Newton climbs to saddles.
    suspected = stalled | (failed & solver.descends & (promise < _NEAR_THE_END * old.misfit))

    lost = ~finite & (in_place | (not solver.descends))
    state = state._replace(
        point=select(taken, point, state.point),
        quadratic=select(taken, new, old),
        # The damping that a kink has built up is not needed along it.
        damping=jnp.where(stalled & (state.kink.share == 0), solver.first_damping(), damping),
        kink=state.kink.after(state.step, old, new, taken=taken, suspected=suspected),
        stalled_at=jnp.where(stalled, state.iterations, state.stalled_at),
        iterations=state.iterations + (taken & ~in_place),
        evaluations=state.evaluations + 1,
        status=jnp.where(lost, jnp.int32(Status.DIVERGED), state.status),
    )
    return state, stalled


def _choose_step(
    problem: Problem, state: State, solver: Solver
) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
    """The rule's step within the bounds; whether the point is stationary; whether a saddle."""
    quadratic, kink = state.quadratic, state.kink
    lower, upper = problem.room(state.point)
    free = free_parameters(lower, upper, quadratic.descent)

    def step_after(forced: Column, free: Bool[Array, " n"]) -> tuple[Column, Scalar]:
        reduced = quadratic.restricted(free)

        def rule(descent: Column) -> Column:
            towards = reduced._replace(descent=jnp.where(free, descent, 0))
            return jnp.where(free, solver.step(towards, state.damping), 0)

        return kink.step(
            rule, quadratic.descent - linalg.apply(quadratic.curvature, forced), forced
        )

    step, first_share = step_after(jnp.zeros_like(lower), free)
    # Parameters that reach a bound stop there, and the others are solved for again.
    hit = (step < lower) | (step > upper)
    forced = jnp.where(hit, jnp.clip(step, lower, upper), 0)
    rest, share = step_after(forced, free & ~hit)
    step = jnp.clip(forced + rest, lower, upper)

    # Any blend of a kink's two sides lies below the misfit, and so bounds what is left to gain.
    blend = quadratic._replace(descent=quadratic.descent + first_share * kink.jump).restricted(free)
    curvature = blend.curvature
    inverse = linalg.invert(linalg.add_diagonal(curvature, linalg.ridge(curvature)))
    decrement = jnp.abs((blend.descent * linalg.solve(curvature, blend.descent)).sum())
    decrement += first_share * (kink.doubt - kink.excess)
    least = negligible(quadratic.misfit, solver.tolerance)
    perfect = quadratic.misfit <= least
    on_saddle = ~inverse.definite & ~perfect & solver.needs_hessian
    state = state._replace(step=step, kink=kink._replace(share=share))
    return state, perfect | (decrement <= least), on_saddle


def free_parameters(lower: Column, upper: Column, descent: Column) -> Bool[Array, " n"]:
    """Those that are neither held nor pressed against a bound."""
    return (lower < upper) & ~((lower == 0) & (descent < 0)) & ~((upper == 0) & (descent > 0))
