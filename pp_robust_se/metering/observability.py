"""Which voltages the readings determine."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import UnobservableError, listing
from ..model import currents
from ..model.metered_network import Case
from ..solver.problem import Linearisation, Problem
from ..solver.rank import Rank, find_rank, is_nonzero

NO_CURRENT = "current is too small or too uncertain to have an angle"


@dataclass(frozen=True)
class View:
    """What a set of rows can see. `point` is the linearisation that was tested."""

    point: Linearisation
    rows: Mask
    rank: Rank
    blind: Mask  # nodes whose angle or magnitude is not determined

    def restrict(self, problem: Problem) -> Problem:
        return replace(problem, active=self.rows, pinned=self.rank.pinned)


def look(case: Case, point: Linearisation, rows: Mask) -> View:
    states = case.function.states
    rank = find_rank(point.jacobian, rows, states.fixed)
    undetermined = is_nonzero(states.moved(rank.null_vectors))[: 2 * states.nodes]
    return View(point, rows, rank, undetermined[0::2] | undetermined[1::2])


def first_look(case: Case, problem: Problem) -> View:
    """The view of all active rows that can be used.

    A lone current magnitude or angle on one of several elements at a bus fits many powers. It is
    used only where other readings fix that element's power, which it then checks.
    """
    point, rows = currents.generic_linearisation(case, problem), problem.active
    matrix, nodes = case.function.coefficients, case.function.states.nodes
    if case.division.shares and case.function.reads_current.any():
        on_share = np.logical_or.reduceat(matrix.indices >= nodes, matrix.indptr[:-1])
        lone = on_share & currents.is_lone(case, problem.active)
        rows = rows & ~(lone & sensing(look(case, point, rows & ~lone)))
    return look(case, point, rows)


def observable_part(case: Case, problem: Problem, allow_partial: bool, no_current: Mask) -> View:
    """The view to estimate from, without the angles that have `no_current`. Raises
    `UnobservableError` if it will not do."""
    view = first_look(case, replace(problem, active=problem.active & ~no_current))
    matrix, blind = case.function.coefficients, view.blind
    while allow_partial and blind.any():
        # A row that reaches into the dark would tie the rest to voltages that are only assumed.
        dark = np.append(blind, np.zeros(case.division.shares, bool))[matrix.indices]
        reaching = view.rows & np.logical_or.reduceat(dark, matrix.indptr[:-1])
        if not reaching.any():
            break
        view = look(case, view.point, view.rows & ~reaching)
        blind = view.blind
    buses = case.buses_at(blind)
    if buses and not (allow_partial and case.buses_at(~blind)):
        unused = int((case.is_reading & ~problem.active).sum())
        raise UnobservableError(
            f"The readings do not determine the voltage at bus {listing(buses)}. "
            + (f"{unused} readings have no usable value or std_dev. " if unused else "")
            + (
                f"{no_current.sum()} ia readings were skipped: {NO_CURRENT}. "
                if no_current.any()
                else ""
            )
            + "Add meters (observability(net) suggests some), fill the gaps with "
            "pseudo_measurements=0.3, or estimate the rest with allow_partial=True.",
            buses,
        )
    return view


def sensing(view: View) -> Mask:
    """The rows, in use or not, whose value the rows in use do not determine."""
    jacobian = view.point.jacobian
    length = np.maximum(jacobian.row_norms(), 1e-300)
    responses = [jacobian @ vector / length for vector in view.rank.null_vectors]
    return is_nonzero(np.reshape(responses, (-1, len(length))))


def island_of_node(case: Case, view: View, branch_of_row: Ints) -> Ints:
    """Labels the parts that are joined by branches whose flows are known.

    `branch_of_row` names the branch of each row that reads a flow, and is −1 elsewhere.
    """
    network = case.function.network
    read = branch_of_row >= 0
    is_read = np.bincount(branch_of_row[read], minlength=len(network.ends)) > 0
    is_unknown = np.bincount(branch_of_row[read & sensing(view)], minlength=len(network.ends)) > 0
    is_lit = ~view.blind[network.ends].any(axis=1)
    return network.parts_joined_by(np.flatnonzero(is_lit | (is_read & ~is_unknown)))


def undetermined_busbars(case: Case, view: View) -> Floats:
    """Busbars × (P, Q): NaN where the readings leave the power open, else 0."""
    nodes, division = case.function.states.nodes, case.division
    unknown = np.repeat(division.blurred[:, None], 2, axis=1)
    for vector in view.rank.null_vectors:
        shares = vector.reshape(-1, 2).copy()
        shares[:nodes] = 0
        unknown |= is_nonzero((division.busbar @ shares)[None])
    return np.where(unknown, np.nan, 0.0)
