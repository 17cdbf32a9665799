"""Every use of CVXPY's non-public names. ``tests/test_cvxpy_internals.py`` guards them."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.eval_params import EvalParams
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
from cvxpy.transforms import indicator
from cvxpy.utilities.solver_context import SolverInfo

from .linalg.arrays import Array

# Atoms whose every entry is an entry of an argument.
REARRANGING_ATOMS = (
    index,
    special_index,
    type(cp.reshape(cp.Variable(2), (2, 1), order="F")),
    transpose,
    Promote,
    broadcast_to,
    Hstack,
    Vstack,
    Concatenate,
    diag_mat,
    upper_tri,
)
# The same, but they fill in zeros.
PADDING_ATOMS = (diag_vec,)
# Attributes that hold expressions which are not among the ``args``.
HIDDEN_ARGUMENTS = ("f", "f_recession", "alpha", "M", "p")
# A support function compiles its set, and asks which cones it may use.
GRAPH_CONES = (cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND)


def _has_semidefinite_batches() -> bool:
    try:
        cp.PSD(cp.Constant(np.zeros((2, 1, 1))))
    except ValueError:  # as in CVXPY 1.8
        return False
    return True


HAS_SEMIDEFINITE_BATCHES = _has_semidefinite_batches()

_COMPILE_LOCK = threading.RLock()
_holds_lock = ContextVar("holds_lock", default=False)


@contextmanager
def compiling() -> Iterator[None]:
    """Build, analyse or compile a problem: one thread at a time, and without CVXPY's advice.

    CVXPY 1.8 keeps in a global whether Parameters count as constants, and compiling changes it.
    """
    with _COMPILE_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="cvx(py|bundle)")
        token = _holds_lock.set(True)
        try:
            yield
        finally:
            _holds_lock.reset(token)


def is_compiling() -> bool:
    """If so, this thread must not wait for another that may compile."""
    return _holds_lock.get()


def exponent(atom: Any) -> float:
    """The exponent that CVXPY would solve with, which may be a rational approximation."""
    return float(atom.p.value if atom.p_used is None else atom.p_used)


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    """CVXPY cannot copy an indicator, nor a support function before version 1.10."""
    if isinstance(node, SuppFuncAtom) and not node.get_data():
        return node._parent(*arguments)
    if isinstance(node, indicator):
        return indicator(arguments, node.err_tol)
    return node.copy(arguments)


def conic_graph(atom: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An affine expression that stands for the atom, in new variables, and the cones on those."""
    with compiling():
        solver = SolverInfo(supported_constraints=frozenset(GRAPH_CONES))
        return Dcp2Cone(solver_context=solver).canonicalize_tree(atom, False)


ById = dict[int, Any]


def reduced(
    problem: cp.Problem, *, gp: bool
) -> tuple[cp.Problem, Callable[[ById, ById], tuple[ById, ById]]]:
    """A real DCP problem for a geometric or a complex one, and the way back, by id."""
    chain = Chain(reductions=[EvalParams(), Dgp2Dcp() if gp else Complex2Real()])
    real, inverse = chain.apply(problem)

    def invert(values: ById, duals: ById) -> tuple[ById, ById]:
        found = chain.invert(Solution(cp.OPTIMAL, 0.0, dict(values), dict(duals), {}), inverse)
        return found.primal_vars, found.dual_vars

    return real, invert


def restricts_argument(atom: Any) -> bool:
    """Whether the atom itself has a domain, apart from those of its arguments."""
    return bool(atom._domain())


def set_unchecked(leaf: Any, value: Any) -> None:
    """Set a value without the setter's validation."""
    leaf.save_value(value)


def stored_value(variable: cp.Variable) -> Any:
    """The value of a variable or parameter, sparse if it has a sparsity pattern."""
    return variable.value if variable.sparse_idx is None else variable.value_sparse


def is_of_unknown_definiteness(matrix: Any) -> bool:
    return isinstance(matrix, cp.Constant) and matrix._psd_test is matrix._nsd_test is None


def store_definiteness(matrix: cp.Constant, *, positive: bool) -> None:
    """Of a semidefinite matrix that is not zero, as CVXPY's own test would."""
    matrix._psd_test, matrix._nsd_test = positive, not positive


def _run_clarabel(data: dict[str, Any], settings: dict[str, Any]) -> SimpleNamespace:
    raw = CLARABEL().solve_via_data(data, False, settings.pop("verbose", False), settings)
    fields = "x", "z", "s", "obj_val", "solve_time", "iterations"
    return SimpleNamespace(status=str(raw.status), **{name: getattr(raw, name) for name in fields})


class LinearEntries(NamedTuple):
    """A sparse matrix whose entries are ``base + moves @ values``, for the Parameters' values."""

    rows: Array
    columns: Array
    base: Array
    moves: Any
    shape: tuple[int, int]


SCS_SOLVED = 1


class Compiled:
    """A problem in one solver's standard form, with the way back."""

    canon_backend: str | None = None

    def __init__(self, problem: cp.Problem, solver: str, *, constant: bool) -> None:
        self.problem, self.solver = problem, solver
        self.data, self._chain, self._inverse = problem.get_problem_data(
            solver, ignore_dpp=constant, solver_opts={}, canon_backend=self.canon_backend
        )

    @cached_property
    def entries(self) -> int:
        """About the size of the solver's linear system. A semidefinite cone fills a block."""
        blocks = sum((order * (order + 1) // 2) ** 2 for order in self.data["dims"].psd)
        return int(blocks + sum(self.data[key].nnz for key in "AP" if key in self.data))

    @property
    def offset(self) -> float:
        return float(self._inverse[-1]["offset"])

    @property
    def cone_sizes(self) -> tuple[Any, ...]:
        """The fields of a ``ConeSizes``."""
        d = self.data["dims"]
        return d.zero, d.nonneg, (*d.soc,), (*d.psd,), d.exp, (*d.p3d,), (*map(tuple, d.pnd),)

    def equality_rows(self) -> Iterator[tuple[int, slice]]:
        """The id and the rows of each equality constraint."""
        start = 0
        for constraint in self._inverse[-1]["eq_constr"]:
            yield constraint.id, slice(start, start + constraint.size)
            start += constraint.size

    def linear_maps(self, parameters: list[cp.Parameter]) -> list[LinearEntries] | None:
        """``[G h]``, the row ``[c' constant]`` and P, for cones that hold ``G u + h``.

        None unless CVXPY has kept those Parameters as they are, and no others.
        """
        data, width = self.data, len(self.data["c"])
        if not parameters:
            rows = sp.hstack([-data["A"], sp.csc_array(data["b"][:, None])])
            costs, hessian = np.append(data["c"], self.offset)[None], data.get("P", (width, width))
            found = (sp.coo_array(matrix) for matrix in (rows, costs, hessian))
            return [
                LinearEntries(m.row, m.col, m.data, sp.csr_array((m.nnz, 0)), m.shape)
                for m in found
            ]
        program = data["param_prob"]
        if {item.id for item in parameters} != set(program.id_to_param):
            return None
        starts = [program.param_id_to_col[item.id] for item in parameters]
        order = np.concatenate(
            [k + np.arange(p.size) for k, p in zip(starts, parameters, strict=True)]
        )

        def entries(tensor: Any, rows: Array, starts: Array, shape: Any) -> LinearEntries:
            tensor, columns = sp.csr_array(tensor), np.repeat(np.arange(shape[1]), np.diff(starts))
            moves = tensor[:, order]
            moves.eliminate_zeros()
            return LinearEntries(rows, columns, tensor[:, [-1]].toarray().ravel(), moves, shape)

        A, P, none = program.reduced_A, program.reduced_P, np.zeros(width + 1, int)
        no_hessian = sp.csr_array((0, program.q.shape[1])), none[:0], none, (width, width)
        return [
            entries(A.reduced_mat, *A.problem_data_index),
            entries(program.q, none, np.arange(width + 2), (1, width + 1)),
            entries(P.reduced_mat, *P.problem_data_index) if "P" in data else entries(*no_hessian),
        ]

    def run(self, settings: Mapping[str, Any], *, warm: bool = False) -> Any:
        """Call the solver through CVXPY's interface, and return the solver's own result."""
        options = dict(settings)
        verbose = options.pop("verbose", False)
        return self._chain.solve_via_data(self.problem, self.data, warm, verbose, options)

    def portable(self, settings: Mapping[str, Any]) -> Callable[[], Any]:
        """The same run of Clarabel, in a form that can be pickled."""
        data = {key: self.data[key] for key in ("P", "c", "A", "b", "dims") if key in self.data}
        return partial(_run_clarabel, data, dict(settings))

    def reusable_clarabel(self, settings: Mapping[str, Any]) -> Any:
        """A Clarabel solver for this data, whose vectors may be updated."""
        data = self.data
        fixed = {"verbose": False, "presolve_enable": False, "chordal_decomposition_enable": False}
        options = CLARABEL.parse_solver_opts(False, {**settings, **fixed})
        hessian = sp.triu(data.get("P", sp.csc_array((len(data["c"]),) * 2)), format="csc")
        cones = dims_to_solver_cones(data["dims"])
        return clarabel.DefaultSolver(hessian, data["c"], data["A"], data["b"], cones, options)

    def invert(self, raw: Any) -> Any:
        """The status, and the values and duals by id."""
        return self._chain.invert(raw, self._inverse)

    def unpack(self, raw: Any) -> None:
        """Give the problem its status, values and duals."""
        self.problem.unpack_results(raw, self._chain, self._inverse)

    def as_solved(self, x: Array, z: Array) -> Any:
        """The same for any variables and multipliers of Clarabel's form, such as a certificate."""
        raw = SimpleNamespace(status="Solved", x=x, z=z, obj_val=0.0, solve_time=0.0, iterations=0)
        return self.invert(raw)

    def ray(self, raw: Any) -> Any:
        """The same for the ray in a result of Clarabel or SCS, which CVXPY would drop."""
        if self.solver != cp.SCS:
            return self.as_solved(raw.x, raw.z)
        info = {**raw["info"], "status_val": SCS_SOLVED, "pobj": 0.0}
        return self.invert({**raw, "y": np.nan_to_num(raw["y"]), "info": info})

    def duals_by_id(self, z: Array) -> dict[int, Any]:
        """Map multipliers of Clarabel's rows back to the constraints they came from."""
        return dict(self.as_solved(np.zeros(self.data["A"].shape[1]), z).dual_vars)


class Reloadable(Compiled):
    """A parametrised problem for Clarabel, for when CVXPY's re-solve takes longer than Clarabel's.

    Its Parameters must be vectors, in a DPP problem.
    """

    canon_backend = cp.COO_CANON_BACKEND  # the others are slow with many Parameter entries

    def __init__(self, problem: cp.Problem) -> None:
        super().__init__(problem, cp.CLARABEL, constant=False)
        self._program = self.data["param_prob"]
        self._costs = sp.csr_array(self._program.q)
        self._matrices = np.zeros(0)
        self._solver: tuple[Mapping[str, Any], Any] | None = None

    def reload(self) -> None:
        """Apply CVXPY's maps from the Parameters to the data, without its sparse slicing."""
        program, data = self._program, self.data
        values = np.ones(program.total_param_size + 1)
        for key, parameter in program.id_to_param.items():
            start = program.param_id_to_col[key]
            values[start : start + parameter.size] = parameter.value
        # b is the last column of CVXPY's matrix.
        rows, starts, shape = program.reduced_A.problem_data_index
        entries, split = program.reduced_A.reduced_mat @ values, starts[-2]
        data["b"] = np.bincount(rows[split:], entries[split:], shape[0])
        data["c"] = (self._costs @ values)[:-1]
        hessian = program.reduced_P.reduced_mat @ values if "P" in data else np.zeros(0)
        if not np.array_equal(matrices := np.append(entries[:split], hessian), self._matrices):
            self._solver = None
            data["A"] = sp.csc_array((-entries[:split], rows[:split], starts[:-1]), data["A"].shape)
            if len(hessian):
                pattern = program.reduced_P.problem_data_index[:2]
                data["P"] = sp.csc_array((hessian, *pattern), data["P"].shape)
            self._matrices = matrices

    def run(self, settings: Mapping[str, Any], *, warm: bool = False) -> Any:
        """Clarabel keeps its ordering and scaling for as long as only the vectors change."""
        if settings.get("verbose"):
            return super().run(settings)
        kept, self._solver = self._solver, None  # a run that is left behind keeps it
        if kept and kept[0] == settings:
            kept[1].update(q=self.data["c"].tolist(), b=self.data["b"].tolist())
        else:
            kept = settings, self.reusable_clarabel(settings)
        matrices, raw = self._matrices, kept[1].solve()
        self._solver = kept if matrices is self._matrices else None
        return raw


def reserve_ids(taken: Iterable[int]) -> None:
    """Ids that came from another process may lie ahead of this one's counter."""
    with _COMPILE_LOCK:
        lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(taken, default=0) + 1)


def with_new_id(constraint: cp.Constraint) -> cp.Constraint:
    twin = object.__new__(type(constraint))
    twin.__dict__.update(constraint.__dict__)
    twin.id = lin_utils.get_id()
    return twin


@contextmanager
def leaving_no_trace(nodes: list[Any]) -> Iterator[None]:
    """Compile the user's expressions as if they were new, and leave them so.

    Some atoms fail to compile while their variables have values. Canonical forms are cached with
    ids in them; a deep copy gets new ids and keeps the forms, and compiling it then aborts.
    """
    values = [(node, node._value) for node in nodes if isinstance(node, cp.Variable)]

    def reset(keep_values: bool) -> None:
        for variable, value in values:
            variable._value = value if keep_values else None
        for node in nodes:
            for name in [name for name in vars(node) if name.endswith("_canonical_form")]:
                delattr(node, name)

    reset(keep_values=False)
    try:
        yield
    finally:
        reset(keep_values=True)


def store_duals(pairs: Iterable[tuple[cp.Constraint, Any]]) -> None:
    for constraint, value in pairs:
        if value is not None:
            constraint.save_dual_value(value)
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)


def store_outcome(
    problem: cp.Problem, status: str, value: float, duals: dict[int, Any], stats: dict[str, Any]
) -> None:
    """Set what a native solve sets on the problem, once its variables hold their values."""
    values = {v.id: stored_value(v) for v in problem.variables() if stored_value(v) is not None}
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, values, duals, stats)
    problem._solver_stats = SolverStats(**stats)
    problem._compilation_time = stats["setup_time"]
    problem._solve_time = stats["solve_time"]


class Snapshot:
    """The values of a problem's variables and duals, to put back later."""

    def __init__(self, problem: cp.Problem) -> None:
        duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
        self._values = [(leaf, leaf._value) for leaf in problem.variables() + duals]

    def restore(self) -> None:
        for leaf, value in self._values:
            leaf._value = value
