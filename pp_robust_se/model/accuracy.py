"""The standard deviations that the fit works with, kept within what double precision can hold."""

import numpy as np

from ..arrays import Floats, Ints
from .function import MeasurementFunction
from .network import Network
from .quantities import Kind, is_flow

_NEGLIGIBLE_STD = 1e-11  # pu; it is rounding, such as 1 % of a flow that is zero
_LEAST_FLOW_STD = 1e-3  # of the median at that voltage level; as good as exact
_LEAST_VOLTAGE_STD = 1e-7  # pu or radians; as good as exact
_CONSTRAINT_STD = 3e-3  # beside the best reading next to it; multipliers do the rest
USUAL_VOLTAGE_STD = 0.004  # pu; where there is no voltmeter to go by
_USUAL_DROP_STD = 2e-4  # pu along a branch; where there is no flow meter to go by
_STIFF_RATIO = 4e4  # how much better than a voltmeter a flow may see an untied drop


def _median(std: Floats, default: float) -> float:
    real = std[(std > _NEGLIGIBLE_STD) & np.isfinite(std)]
    return float(np.median(real)) if len(real) else default


def _usual_flow_std(network: Network, kind: Ints, std: Floats) -> float:
    """Without any flow readings, it follows from the branches, so that sn_mva has no say."""
    usual = _median(std[is_flow(kind)], 0.0)
    return usual or _USUAL_DROP_STD * _median(network.strength, 1.0)


def stiff_admittance(network: Network, kind: Ints, std: Floats) -> float:
    """The admittance above which a branch's ends must be tied."""
    voltage = _median(std[kind == Kind.V], USUAL_VOLTAGE_STD)
    return _STIFF_RATIO * _usual_flow_std(network, kind, std) / voltage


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
        std[function.reads[kind]] = _median(declared[function.reads[kind]], USUAL_VOLTAGE_STD)
    return std


def working_std(function: MeasurementFunction, declared: Floats, at_nodes: Floats) -> Floats:
    """`declared`, with a floor, and with a stiffness in place of each zero. `at_nodes` is its
    `flow_std_at_nodes`."""
    flow, exact = is_flow(function.kind), declared == 0
    typical = at_nodes[function.terminal]
    floor = np.where(flow, _LEAST_FLOW_STD * typical, _LEAST_VOLTAGE_STD)
    std = np.where(np.isfinite(declared), np.maximum(declared, floor), 1.0)
    if (exact & flow).any():
        matrix = function.coefficients
        ordinary = np.where(flow & (declared > floor), declared, np.inf)
        at_block = np.full(matrix.shape[1], np.inf)
        np.minimum.at(at_block, matrix.indices, np.repeat(ordinary, np.diff(matrix.indptr)))
        nearby = np.minimum.reduceat(at_block[matrix.indices], matrix.indptr[:-1])
        best = np.min([nearby, typical, _flow_std_from_voltages(function, declared)], axis=0)
        std[exact & flow] = _CONSTRAINT_STD * best[exact & flow]
    return std


def _flow_std_from_voltages(function: MeasurementFunction, declared: Floats) -> Floats:
    """How well precise phasors would give each row's flow along its weakest branch."""
    matrix, size = function.coefficients, np.abs(function.coefficients.data)
    size[(size == 0) | (matrix.indices >= function.network.size) | ~function.in_phase] = np.inf
    precision = _median(declared[function.reads[Kind.VA]], np.inf)
    return precision * np.minimum.reduceat(size, matrix.indptr[:-1])
