"""The standard deviations that the fit works with, kept within what double precision can hold."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from .function import MeasurementFunction
from .network import Network
from .rows import Kind

NEGLIGIBLE = 1e-11  # a std_dev this small is rounding, such as 1 % of a flow that is zero
FLOOR = 1e-3  # of the median at the same voltage level; such a reading is as good as exact
STIFFNESS = 3e-3  # of a constraint, beside the best reading next to it
EXACT_VOLTAGE = 1e-7
STIFF_RATIO = 4e4  # how much better than a voltmeter a flow may see a voltage drop, untied
USUAL_VOLTAGE_STD = 0.004
USUAL_DROP_STD = 2e-4  # pu; what a flow meter's std_dev comes to, as a drop along its branch


def is_flow(kind: Ints) -> Mask:
    """Rows whose unit is a power or a current."""
    return (kind >= Kind.P) & (kind <= Kind.I)


def _median(std: Floats, default: float) -> float:
    real = std[(std > NEGLIGIBLE) & np.isfinite(std)]
    return float(np.median(real)) if len(real) else default


def _usual_flow_std(network: Network, kind: Ints, std: Floats) -> float:
    """Without any flow readings, it follows from the branches, so that sn_mva has no say."""
    strength = np.abs(network.admittance[:, 0, 1])
    return _median(std[is_flow(kind)], USUAL_DROP_STD * _median(strength, 1.0))


def stiff_admittance(network: Network, kind: Ints, std: Floats) -> float:
    """The admittance above which a branch's ends must be tied."""
    voltage = _median(std[kind == Kind.V], USUAL_VOLTAGE_STD)
    return STIFF_RATIO * _usual_flow_std(network, kind, std) / voltage


def typical_flow_std(function: MeasurementFunction, std: Floats) -> Floats:
    """For each row, the median std_dev of the power and current readings at its voltage level."""
    flow, level = is_flow(function.kind), function.network.base_kv[function.terminal]
    typical = np.full(len(std), _usual_flow_std(function.network, function.kind, std))
    for kv in np.unique(function.network.base_kv):
        here = level == kv
        typical[here] = _median(std[flow & here], typical[here][0]) if here.any() else 0.0
    return typical


def working_std(function: MeasurementFunction, declared: Floats) -> Floats:
    """`declared`, with a floor, and with a stiffness in place of each zero."""
    flow, exact = is_flow(function.kind), declared == 0
    typical = typical_flow_std(function, declared)
    floor = np.where(flow, FLOOR * typical, EXACT_VOLTAGE)
    std = np.where(np.isfinite(declared), np.maximum(declared, floor), 1.0)
    if (exact & flow).any():
        matrix = function.coefficients
        ordinary = np.where(flow & (declared > floor), declared, np.inf)
        at_block = np.full(matrix.shape[1], np.inf)
        np.minimum.at(at_block, matrix.indices, np.repeat(ordinary, np.diff(matrix.indptr)))
        nearby = np.minimum.reduceat(at_block[matrix.indices], matrix.indptr[:-1])
        best = np.min([nearby, typical, _flow_std_from_voltages(function, declared)], axis=0)
        std[exact & flow] = STIFFNESS * best[exact & flow]
    return std


def _flow_std_from_voltages(function: MeasurementFunction, declared: Floats) -> Floats:
    """How well precise phasors would give each row's flow along its weakest branch."""
    matrix, size = function.coefficients, np.abs(function.coefficients.data)
    size[(size == 0) | (matrix.indices >= function.network.size)] = np.inf
    precision = _median(declared[function.kind == Kind.VA], np.inf)
    return precision * np.minimum.reduceat(size, matrix.indptr[:-1])
