"""Some scenarios of one family, with all that their solvers keep from one round to the next."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..linalg.arrays import Array
from .bunching import Bunching
from .conic_solvers import QUICK, REFINED, InPlace, Named
from .edges import solved_with_care
from .evidence import Claim, Findings, Ray, checked_ray, examine
from .family import Family
from .simplex import Batch

BATCH_SIZE = 1500  # rows and columns; more make each pivot dearer than a call of HiGHS
LOADED_WORK = 10**7  # entries that stay loaded in HiGHS; of the rest, only the bases are kept
CHECKED_WORK = 10**5  # entries in the scenarios that are checked together
MOST_RAYS = 3  # after so many infeasible scenarios, the round ends
MOSTLY_EXACT = 0.1  # the share of quick solves that may fail, before all are refined
MOSTLY_COVERED = 0.2  # the share of scenarios that bunching may leave, and still be kept


class Query(NamedTuple):
    x: Array
    primal: bool  # whether the solutions are wanted
    every: bool  # whether the round goes on past infeasible scenarios
    new_costs: bool = False  # whether those in the table have been overwritten


@dataclass
class Outcomes:
    """Scenario s has the cut ``intercepts[k] - z[k] @ (T x + offset)``, where k is its vertex.

    That is -1 if it has none. Its value is inf if no feasible point was found.
    """

    values: Array
    vertices: Array
    z: Array
    intercepts: Array
    y: Array | None
    rays: list[Ray] = field(default_factory=list)
    runs: int = 0  # of a solver


class Shard:
    """The family must be equilibrated. What the solvers keep is lost in a pickle, and remade."""

    def __init__(self, family: Family, solver: str | None) -> None:
        self.family, self.solver, self._lock = family, solver, threading.Lock()
        self._by_simplex = family.linear and solver in (None, cp.HIGHS)
        self._bunching = Bunching(family) if self._by_simplex and Bunching.suits(family) else None
        self._batch_length = max(BATCH_SIZE // sum(family.G.shape), 1)
        self._batches: dict[int, Batch] = {}
        self._quick = not self._by_simplex and solver in (None, cp.CLARABEL)
        self._old_bases: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.family, self.solver)

    def __len__(self) -> int:
        return len(self.family)

    def inherit(self, old: "Shard") -> None:
        """Start from the bases of a shard of the same shape."""
        if (len(old.family), old.family.G.shape) == (len(self.family), self.family.G.shape):
            self._old_bases = {start: batch.last_basis() for start, batch in old._batches.items()}
            self._bunching = old._bunching and self._bunching

    def solve(self, query: Query, tick: Callable[[int], None]) -> Outcomes:
        """``tick`` hears how many more scenarios are done, and may raise to end the round."""
        with self._lock, np.errstate(all="ignore"):
            count, (height, width) = len(self.family), self.family.G.shape
            (self._x, primal, self._every, self._new_costs), self._tick = query, tick
            self._cuts, self._known = list[tuple[Array, Array]](), 0
            empty = np.zeros((0, height)), np.zeros(0), np.zeros((count, width)) if primal else None
            self._found = found = Outcomes(np.full(count, np.inf), np.full(count, -1), *empty)
            if not self._by_simplex:
                self._one_by_one()
            elif not (self._bunching and self._by_bunching(self._bunching)):
                self._bunching = None
                self._by_batches()
            if self._cuts:
                found.z, found.intercepts = map(np.concatenate, zip(*self._cuts, strict=True))
            del self._found, self._cuts, self._tick
            return found

    @property
    def _ended(self) -> bool:
        return len(self._found.rays) >= MOST_RAYS and not self._every

    def _keep(self, scenarios: Array, y: Array, findings: Findings) -> None:
        found, cut = self._found, findings.intercepts > -np.inf
        found.values[scenarios] = findings.values
        found.vertices[scenarios] = np.where(cut, self._known + np.arange(len(cut)), -1)
        if found.y is not None:
            found.y[scenarios] = np.clip(y, self.family.lower, self.family.upper)
        self._cuts.append((findings.z, findings.intercepts))
        self._known += len(cut)

    def _check(self, scenarios: Array, claims: list[Claim]) -> None:
        """Keep what holds, and solve the others with more care."""
        if not claims:
            return
        parts, stack = zip(*claims, strict=True), np.vstack if self._by_simplex else np.array
        claim = Claim(*(None if part[0] is None else stack(part) for part in parts))  # type: ignore[arg-type]
        findings = examine(self.family, scenarios, self._x, claim)
        findings.intercepts[~findings.exact] = -np.inf
        self._keep(scenarios, claim.y, findings)
        self._found.runs += len(scenarios)
        missed = scenarios[~findings.exact]
        if self._quick and len(missed) > MOSTLY_EXACT * max(len(scenarios), 1 / MOSTLY_EXACT):
            self._quick, self._first_choice = False, InPlace(self.family, REFINED)
            self._solve_each(missed, lambda _: self._tick(0))
            return
        for scenario in missed.tolist():
            self._with_care(scenario)

    def _chunks(self, multiple: int = 1) -> list[Array]:
        length = max(CHECKED_WORK // self.family.work // multiple, 1) * multiple
        every = np.arange(len(self.family))
        return np.split(every, every[length::length])

    @cached_property
    def _first_choice(self) -> InPlace | Named:
        if self.solver in (None, cp.CLARABEL):
            return InPlace(self.family, QUICK)
        return Named(self.family, self.solver)

    def _one_by_one(self) -> None:
        for chunk in self._chunks():
            if not self._ended:
                self._solve_each(chunk, self._tick)

    def _solve_each(self, scenarios: Array, tick: Callable[[int], None]) -> None:
        claims, start = [], 0
        answers = self._first_choice.each(scenarios, self.family.sides(self._x, scenarios))
        for end, (status, claim) in enumerate(answers, 1):
            claims.append(claim)
            tick(1)
            if "nfeasible" in status or end == len(scenarios):
                self._check(scenarios[start:end], claims)
                claims, start = [], end
            if self._ended:
                return

    def _batch(self, scenarios: Array) -> Batch:
        start = int(scenarios[0])
        if start not in self._batches:
            self._batches[start] = batch = Batch(self.family.take(scenarios))
            batch.basis = self._old_bases.pop(start, None)
            neighbour = self._batches.get(start - len(scenarios))
            if batch.cold and neighbour and len(neighbour.family) == len(scenarios):
                batch.basis = neighbour.last_basis()
        return self._batches[start]

    def _by_batches(self) -> None:
        length = self._batch_length
        for chunk in self._chunks(length):
            sides, solved, claims = self.family.sides(self._x, chunk), [], []
            for start in range(0, len(chunk), length):
                batch = self._batch(scenarios := chunk[start : start + length])
                if self._new_costs:
                    batch.charge(self.family.cost.at(self.family.table[scenarios]))
                answer = batch.solve(sides[start : start + length])
                if scenarios[0] * self.family.work > LOADED_WORK:
                    batch.unload()
                self._tick(len(scenarios))
                if isinstance(answer, Claim):
                    solved.append(scenarios)
                    claims.append(answer)
                else:
                    self._unsolved(scenarios, answer)
                if self._ended:
                    break
            self._check(np.concatenate(solved) if solved else chunk[:0], claims)
            if self._ended:
                return

    def _unsolved(self, scenarios: Array, rays: Array | None) -> None:
        if rays is not None and not (self._every and len(scenarios) > 1):
            place = int(np.abs(rays).sum(axis=1).argmax())
            if ray := checked_ray(self.family, int(scenarios[place]), self._x, rays[place]):
                self._found.rays.append(ray)
                return
        for scenario in scenarios.tolist():
            self._with_care(scenario)

    def _by_bunching(self, bunching: Bunching) -> bool:
        """False if it serves too few of the scenarios."""
        family, found, sides = self.family, self._found, self.family.sides(self._x).T
        left = bunching.cover(sides)
        self._tick(len(family) - len(left))
        left = np.random.default_rng(0).permutation(left)  # neighbours would flatter the yield
        waiting = sides.take(left, 1)
        while len(left) and not self._ended:
            pays, before, scenario = bunching.pays(len(left)), len(left), left[:1]
            if not pays and before > MOSTLY_COVERED * len(family):
                return False
            answer, left, waiting = (
                bunching.single.solve(waiting[:, :1].T),
                left[1:],
                waiting[:, 1:],
            )
            found.runs += 1
            if not isinstance(answer, Claim):
                self._unsolved(scenario, answer)
            elif (findings := examine(family, scenario, self._x, answer)).exact[0]:
                self._keep(scenario, answer.y, findings)
                if pays and bunching.add(answer.y[0], findings):
                    left, waiting = bunching.offer(len(bunching.bases) - 1, left, waiting)
            else:
                self._with_care(int(scenario[0]))
            self._tick(before - len(left))
        for basis, own in zip(bunching.bases, bunching.members()[1:], strict=True):
            if len(own):
                own_sides = sides.take(own, 1)
                found.values[own] = basis.intercept - basis.z @ own_sides
                found.vertices[own], self._known = self._known, self._known + 1
                self._cuts.append((basis.z[None], np.array([basis.intercept])))
                if found.y is not None:
                    y = own_sides.T @ basis.gains.T + basis.start
                    found.y[own] = np.clip(y, family.lower, family.upper)
        return True

    def _with_care(self, scenario: int) -> None:
        own = np.array([scenario])
        self._found.values[own], self._found.vertices[own] = np.inf, -1
        if self._ended:
            return
        self._tick(0)
        if isinstance(found := solved_with_care(self.family, scenario, self._x), Ray):
            self._found.rays.append(found)
        else:
            self._keep(own, *found)
