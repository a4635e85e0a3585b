"""The standard deviations that the fit works with, kept within what double precision can hold."""

import numpy as np

from ..arrays import Floats, Ints, Mask, median
from ..settings import SETTINGS
from .function import MeasurementFunction
from .network import Network
from .rows import Kind

_IS_FLOW = np.isin(list(Kind), (Kind.P, Kind.Q, Kind.I))


def is_flow(kind: Ints) -> Mask:
    """Rows whose unit is a power or a current."""
    return _IS_FLOW.take(kind)


def _median(std: Floats, default: float) -> float:
    real = std[(std > SETTINGS.negligible_std) & np.isfinite(std)]
    return median(real) if len(real) else default


def _usual_flow_std(network: Network, kind: Ints, std: Floats) -> float:
    """Without any flow readings, it follows from the branches, so that sn_mva has no say."""
    usual = _median(std[is_flow(kind)], 0.0)
    return usual or SETTINGS.usual_drop_std * _median(network.strength, 1.0)


def stiff_admittance(network: Network, kind: Ints, std: Floats) -> float:
    """The admittance above which a branch's ends must be tied."""
    voltage = _median(std[kind == Kind.V], SETTINGS.usual_voltage_std)
    return SETTINGS.stiff_ratio * _usual_flow_std(network, kind, std) / voltage


def flow_std_at_nodes(function: MeasurementFunction, std: Floats) -> Floats:
    """Return the median std_dev of the powers and currents at each node's voltage level."""
    flow, base_kv = is_flow(function.kind), function.network.base_kv
    level, usual = base_kv[function.terminal], _usual_flow_std(function.network, function.kind, std)
    typical = np.full(len(base_kv), usual)
    for kv in np.unique(base_kv):
        typical[base_kv == kv] = _median(std[flow & (level == kv)], usual)
    return typical


def ordinary_std(function: MeasurementFunction, declared: Floats, at_nodes: Floats) -> Floats:
    """Return, for each row, the std_dev of a usual meter of its type and voltage level."""
    std = at_nodes[function.terminal]
    for kind in (Kind.V, Kind.VA, Kind.IA):
        std[function.reads[kind]] = _median(
            declared[function.reads[kind]], SETTINGS.usual_voltage_std
        )
    return std


def working_std(function: MeasurementFunction, declared: Floats, at_nodes: Floats) -> Floats:
    """`declared`, with a floor, and with a stiffness in place of each zero. `at_nodes` is its
    `flow_std_at_nodes`."""
    flow, exact = is_flow(function.kind), declared == 0
    typical = at_nodes[function.terminal]
    floor = np.where(flow, SETTINGS.least_flow_std * typical, SETTINGS.least_voltage_std)
    std = np.where(np.isfinite(declared), np.maximum(declared, floor), 1.0)
    if (exact & flow).any():
        matrix = function.coefficients
        ordinary = np.where(flow & (declared > floor), declared, np.inf)
        at_block = np.full(matrix.shape[1], np.inf)
        np.minimum.at(at_block, matrix.indices, np.repeat(ordinary, np.diff(matrix.indptr)))
        nearby = np.minimum.reduceat(at_block[matrix.indices], matrix.indptr[:-1])
        best = np.min([nearby, typical, _flow_std_from_voltages(function, declared)], axis=0)
        std[exact & flow] = SETTINGS.constraint_std * best[exact & flow]
    return std


def _flow_std_from_voltages(function: MeasurementFunction, declared: Floats) -> Floats:
    """How well precise phasors would give each row's flow along its weakest branch."""
    matrix, size = function.coefficients, np.abs(function.coefficients.data)
    size[(size == 0) | (matrix.indices >= function.network.size) | ~function.in_phase] = np.inf
    precision = _median(declared[function.reads[Kind.VA]], np.inf)
    return precision * np.minimum.reduceat(size, matrix.indptr[:-1])
