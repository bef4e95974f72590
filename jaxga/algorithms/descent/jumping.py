"""A descent along constraints that also moves the variables on a grid.

Under an equality, one such variable cannot change alone. So when the continuous variables can gain
no more, the descent tries *jumps*. A jump changes one grid variable at random, and the margins'
slopes tell how the others must follow. They are rounded one at a time, and those still free make up
for each rounding. Last, the continuous variables take the cheapest way back to the constraints.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.packing import choose
from jaxga._kernels.xla import matmul, when
from jaxga.algorithms.archive import fingerprints
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.descent.base import DONE, LINE, SLOPE, DescentState
from jaxga.algorithms.descent.constrained import (
    CONTRACTION,
    MOST_FAILURES,
    ConstrainedDescent,
    finite,
)
from jaxga.algorithms.descent.quadratic import nearest_allowed
from jaxga.spaces._base import reciprocal

# `Walk.failures` has these values while jumps are tried: before any has succeeded, and after.
_JUMPING, _JUMPED = MOST_FAILURES, MOST_FAILURES + 1
# Jumps end after so many in a row have failed, for each grid variable and at most.
_PATIENCE, _MOST_PATIENCE = 12, 300
_MOST_ROUNDINGS = 16
# With more margins and bounds, jumps take so long that they are left to problems with an equality.
# Without one, the other kinds of search can move on the grid.
_CHEAP_ROWS = 40
_THIN = 1e-3  # Limits that are this near each other, in box widths, count as an equality.
_ON_GRID = 1e-3  # In steps.
# Each variable is given a random ease of moving, so that a few make up for a jump and not all.
# This is the deviation of its logarithm, and the factor for a variable that lies on a wall.
_EASE_SPREAD, _WALL_EASE = 1.0, 0.1


class JumpingDescent(ConstrainedDescent):
    """While it jumps, `Notes.move` is in box widths, and `Walk.aim` seeds the next jump."""

    def propose(self, state: DescentState, samples: Array) -> tuple[Array, DescentState]:
        space, walk, row = self.space, state.walk, lax.iota(np.int32, self.batch)
        genes, state = super().propose(state, samples)
        probed = (walk.cursor + row)[:, None] == lax.iota(np.int32, space.dim)[None]
        strides = jnp.where(probed & (walk.phase == SLOPE), self._strides(state.point)[None], 0)
        jump = (state.origin + state.notes.move * space.width)[None]
        jumps = (walk.phase == LINE) & (walk.failures >= _JUMPING) & (row == 0)
        genes = jnp.where(jumps[:, None], self._inside(jump), genes + strides)
        seed = fingerprints(samples.reshape(1, -1))[0] >> 8
        return space.decode(genes), state.with_walk(walk._replace(aim=seed.astype(space.dtype)))

    @property
    def _steps(self) -> Array:
        """The step of each variable that has several values on a grid; else 0."""
        grid = self.space.grid
        assert grid is not None
        return jnp.where(grid.last > grid.first, grid.step, 0)

    def _room(self, point: Array) -> tuple[Array, Array]:
        """How far each variable may go down, and up."""
        grid, (lower, upper) = self.space.grid, self._walls
        assert grid is not None
        gridded = grid.step > 0
        return point - jnp.where(gridded, grid.first, lower), jnp.where(
            gridded, grid.last, upper
        ) - point

    def _strides(self, point: Array) -> Array:
        """The differences of the grid variables: one step, towards the farther wall."""
        below, above = self._room(point)
        return jnp.where(above >= below, self._steps, -self._steps)

    def _whole_jacobian(self, state: DescentState) -> Array:
        """Is `Notes.jacobian`, with the rows of the grid variables too."""
        notes, shifts = state.notes, self._strides(state.origin) * reciprocal(self.space.width)
        secants = finite((notes.readings[:, 2:] - notes.margins[None]) / shifts[:, None])
        return notes.jacobian + secants

    def _worth_jumping(self, state: DescentState) -> Array | bool:
        """Says whether jumps are cheap, or some margin and its negative make an equality."""
        if self.margins + 2 * self.space.dim <= _CHEAP_ROWS:
            return True
        jacobian = self._whole_jacobian(state)
        lines = jnp.concatenate([jacobian, state.notes.margins[None]])
        sums = jnp.abs(lines[:, :, None] + lines[:, None]).max(axis=0)
        return jnp.any(sums < _THIN * jnp.abs(jacobian).max(axis=0)[None])

    def _tried(
        self, state: DescentState, point: Array, value: Array, margins: Array
    ) -> tuple[DescentState, Array]:
        slid, bend = super()._tried(state, point, value, margins)
        walk = slid.walk
        begins = (walk.phase == DONE) & self._worth_jumping(state)
        walk = choose(begins, walk._replace(phase=SLOPE, failures=_JUMPING), walk)
        jumped = self._jump_tried(state, point, value, margins)
        return choose(state.walk.failures >= _JUMPING, jumped, (slid.with_walk(walk), bend))

    def _jump_tried(
        self, state: DescentState, point: Array, value: Array, margins: Array
    ) -> tuple[DescentState, Array]:
        walk, notes, jacobian = state.walk, state.notes, self._whole_jacobian(state)
        before, after = (jnp.sum(jnp.maximum(each, 0)) for each in (notes.margins, margins))
        better = value + value_resolution(value) < walk.value
        accepted = better & ((before == 0) | (after < 0.99 * before))
        straight = notes.margins + matmul(notes.move, jacobian)
        excess = jnp.max(margins * reciprocal(jnp.max(jnp.abs(jacobian), axis=0)))
        # Only a jump that the slopes took for feasible can be mended by the continuous variables.
        bends = ~accepted & jnp.all(straight <= 0) & (excess > 0)
        bends &= (excess < CONTRACTION * notes.excess) & jnp.any(self._widths > 0)
        patience = jnp.minimum(_PATIENCE * jnp.sum(self._steps > 0, dtype=np.int32), _MOST_PATIENCE)
        ends = accepted | (~bends & (walk.cursor >= patience))
        # After jumps that succeeded, the continuous variables may have more to gain.
        goes_on = accepted | (walk.failures == _JUMPED)
        walk = walk._replace(
            phase=jnp.where(ends, jnp.where(goes_on, SLOPE, DONE), LINE),
            cursor=jnp.where(ends, 0, walk.cursor + (~bends).astype(np.int32)),
            failures=jnp.where(accepted, _JUMPED, jnp.where(ends, 0, walk.failures)),
            value=jnp.where(accepted, value, walk.value),
            taken=jnp.zeros_like(value),
        )
        notes = notes._replace(
            margins=jnp.where(accepted, margins, notes.margins),
            excess=jnp.where(bends, excess, jnp.inf),
        )
        state = state.with_walk(walk, point=jnp.where(accepted, point, state.point), notes=notes)
        return state, jnp.where(bends, finite(margins - straight), 0)

    def _aimed(self, state: DescentState, bend: Array) -> DescentState:
        jumping, slide = state.walk.failures >= _JUMPING, super()._aimed
        state = when(~jumping, lambda state: slide(state, bend), state)
        return when(jumping, lambda state: self._jump_aimed(state, bend), state)

    def _jump_aimed(self, state: DescentState, bend: Array) -> DescentState:
        walk, notes, gridded = state.walk, state.notes, self._widths == 0
        words = jnp.stack([walk.aim.astype(np.uint32), walk.cursor.astype(np.uint32)])
        key, pull_key = random.split(words)

        def drawn(_: Array) -> Array:
            move = self._drawn_jump(key, state)
            # The wish to go downhill is from a tenth of the jump's size to a hundred times it.
            pull = 10 ** (3 * random.uniform(pull_key, (), move.dtype) - 1) * jnp.abs(move).max()
            downhill = -notes.gradient * reciprocal(jnp.abs(notes.gradient).max())
            return jnp.where(gridded, move, pull * downhill)

        wish = when(notes.excess == jnp.inf, drawn, notes.move)
        limits = -notes.margins - self._cushions(notes) - bend
        ease = jnp.where(gridded, 0, jnp.ones_like(wish))
        move = self._allowed(state, wish, ease, limits, jnp.zeros_like(notes.multipliers))[0]
        return state.replace(notes=notes._replace(move=move))

    def _drawn_jump(self, key: Array, state: DescentState) -> Array:
        """Returns a move that ends on the grid, and is feasible if the slopes allow."""
        space, steps, (below, above) = self.space, self._steps, self._room(state.origin)
        pick_key, ease_key, size_key = random.split(key, 3)
        tickets = jnp.where(steps > 0, random.uniform(pick_key, (space.dim,)), -1)
        picked = lax.iota(np.int32, space.dim) == lax.argmax(tickets, 0, np.int32)
        # From an infeasible point, every other jump only seeks the constraints.
        picked &= jnp.all(state.notes.margins <= 0) | (state.walk.cursor % 2 == 1)
        side, size = random.uniform(size_key, (2,), space.dtype)
        rises = (below < steps / 2) | ((side < 0.5) & (above > steps / 2))
        # Sizes of all scales are tried, and the small ones most.
        count = jnp.round((jnp.where(rises, above, below) * reciprocal(steps)) ** (size**2))
        spacing = steps * reciprocal(space.width)
        wish = jnp.where(picked, jnp.where(rises, count, -count) * spacing, 0)
        ease = jnp.exp(_EASE_SPREAD * random.normal(ease_key, (space.dim,), space.dtype))
        walled = jnp.minimum(below, above) <= self._spacing * space.width
        ease = jnp.where(picked | (space.width == 0), 0, jnp.where(walled, _WALL_EASE * ease, ease))

        def on_grid(move: Array) -> Array:
            return jnp.where(steps > 0, jnp.round(move * reciprocal(spacing)) * spacing, move)

        def round_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            rounds, _, wish, ease, guess, _ = carry
            move, guess = self._allowed(state, wish, ease, -state.notes.margins, guess)
            between = jnp.abs(on_grid(move) - move) > _ON_GRID * spacing
            farthest = jnp.where(between, jnp.abs(move) * reciprocal(spacing), -1)
            fixed = lax.iota(np.int32, space.dim) == lax.argmax(farthest, 0, np.int32)
            wish, ease = jnp.where(fixed, on_grid(move), wish), jnp.where(fixed, 0, ease)
            return rounds + 1, between.any(), wish, ease, guess, move

        def unfinished(carry: tuple[Array, ...]) -> Array:
            return carry[1] & (carry[0] < _MOST_ROUNDINGS)

        guess = jnp.zeros_like(state.notes.multipliers)
        first: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), wish, ease, guess, wish)
        return on_grid(lax.while_loop(unfinished, round_one, first)[-1])

    def _allowed(
        self, state: DescentState, wish: Array, ease: Array, limits: Array, guess: Array
    ) -> tuple[Array, Array]:
        """Returns the move nearest to `wish` by which the margins rise at most `limits`.

        A variable's distance counts in units of its `ease`, so one with none keeps its wish. Also
        returns the multipliers, as the `guess` for a like problem.
        """
        jacobian, own = self._whole_jacobian(state), jnp.diag(ease)
        below, above = (room * reciprocal(self.space.width) for room in self._room(state.origin))
        rows = jnp.concatenate([(ease[:, None] * jacobian).T, -own, own])
        limits = jnp.concatenate([limits - matmul(wish, jacobian), below + wish, above - wish])
        change, multipliers = nearest_allowed(jnp.zeros_like(wish), rows, limits, guess)
        return jnp.clip(wish + ease * finite(change), -below, above), finite(multipliers)
