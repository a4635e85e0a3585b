"""Which voltages the readings determine."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import UnobservableError, listing
from ..model import currents
from ..model.metered_network import MeteredNetwork
from ..solver.problem import Linearisation, Problem
from ..solver.rank import Rank, find_rank, is_nonzero

NO_CURRENT = "current is too small or too uncertain to have an angle"


@dataclass(frozen=True)
class Observable:
    """What a set of rows determines. `point` is the linearisation that was tested."""

    point: Linearisation
    rows: Mask
    rank: Rank
    unobservable: Mask  # nodes whose angle or magnitude is not determined

    def restrict(self, problem: Problem) -> Problem:
        return replace(problem, active=self.rows, pinned=self.rank.pinned)


def analyse_rows(model: MeteredNetwork, point: Linearisation, rows: Mask) -> Observable:
    states = model.function.states
    rank = find_rank(point.jacobian, rows, states.fixed)
    undetermined = is_nonzero(states.moved(rank.null_vectors))[: 2 * states.nodes]
    unobservable = (undetermined[0::2] | undetermined[1::2]) & model.function.network.is_in_grid
    return Observable(point, rows, rank, unobservable)


def analyse_usable_rows(model: MeteredNetwork, problem: Problem) -> Observable:
    """What all the active rows that can be used determine.

    A lone current magnitude or angle on one of several elements at a bus fits many powers. It is
    used only where other readings fix that element's power, which it then checks.
    """
    point, rows = currents.generic_linearisation(model, problem), problem.active
    matrix, nodes = model.function.coefficients, model.function.states.nodes
    if model.division.shares and model.function.has_currents:
        is_share = (matrix.indices >= nodes) & (matrix.indices < nodes + model.division.shares)
        on_share = np.logical_or.reduceat(is_share, matrix.indptr[:-1])
        lone = on_share & currents.is_lone(model, problem.active)
        rows = rows & ~(lone & undetermined_rows(analyse_rows(model, point, rows & ~lone)))
    return analyse_rows(model, point, rows)


def observable_part(
    model: MeteredNetwork, problem: Problem, allow_partial: bool, no_current: Mask
) -> Observable:
    """The rows and states to estimate, without the angles that have `no_current`. Raises
    `UnobservableError` if it will not do."""
    observable = analyse_usable_rows(model, replace(problem, active=problem.active & ~no_current))
    matrix, unobservable = model.function.coefficients, observable.unobservable
    while allow_partial and unobservable.any():
        # A row that touches an unobservable node would tie the rest to an assumed voltage.
        unknown = np.append(unobservable, np.zeros(matrix.shape[1], bool))[matrix.indices]
        reaching = observable.rows & np.logical_or.reduceat(unknown, matrix.indptr[:-1])
        if not reaching.any():
            break
        observable = analyse_rows(model, observable.point, observable.rows & ~reaching)
        unobservable = observable.unobservable
    buses = model.buses_at(unobservable)
    if buses and not (allow_partial and model.buses_at(~unobservable)):
        unused = int((model.is_reading & ~problem.active).sum())
        raise UnobservableError(
            f"The readings do not determine the voltage at bus {listing(buses)}. "
            + _of_zero_sequence(model, observable)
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
    return observable


def _of_zero_sequence(model: MeteredNetwork, observable: Observable) -> str:
    network = model.function.network
    if network.phases == 1:
        return ""
    moves = model.function.states.moved(observable.rank.null_vectors)[:, : 2 * network.size]
    phasors = (moves[:, 1::2] + 1j * moves[:, 0::2]) * np.exp(1j * network.no_load_angles)
    is_open = is_nonzero(phasors.reshape(len(moves), -1, 3).sum(axis=2))
    if buses := model.buses_at(np.repeat(is_open, 3) & observable.unobservable):
        return (
            f"Nothing fixes the zero sequence at bus {listing(buses)}: that takes readings by "
            "phase and, where no neutral is earthed, voltmeters on all three. "
        )
    return ""


def undetermined_rows(observable: Observable) -> Mask:
    """The rows, in use or not, whose value the rows in use do not determine."""
    jacobian = observable.point.jacobian
    length = np.maximum(jacobian.row_norms(), 1e-300)
    responses = [jacobian @ vector / length for vector in observable.rank.null_vectors]
    return is_nonzero(np.reshape(responses, (-1, len(length))))


def island_of_node(model: MeteredNetwork, observable: Observable, branch_of_row: Ints) -> Ints:
    """Labels the parts that are joined by branches whose flows are known.

    `branch_of_row` names the branch of each row that reads a flow, and is −1 elsewhere.
    """
    network = model.function.network
    read = branch_of_row >= 0
    is_read = np.bincount(branch_of_row[read], minlength=len(network.ends)) > 0
    is_unknown = (
        np.bincount(
            branch_of_row[read & undetermined_rows(observable)], minlength=len(network.ends)
        )
        > 0
    )
    is_observable = ~observable.unobservable[network.ends].any(axis=1)
    return network.parts_joined_by(np.flatnonzero(is_observable | (is_read & ~is_unknown)))


def undetermined_busbars(model: MeteredNetwork, observable: Observable) -> Floats:
    """Busbars × (P, Q): NaN where the readings leave the power open, else 0."""
    nodes, division = model.function.states.nodes, model.division
    unknown = np.repeat(division.blurred[:, None], 2, axis=1)
    for vector in observable.rank.null_vectors:
        shares = vector.reshape(-1, 2)[: nodes + division.shares].copy()
        shares[:nodes] = 0
        unknown |= is_nonzero((division.busbar @ shares)[None])
    return np.where(unknown, np.nan, 0.0)
