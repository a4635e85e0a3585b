"""The standard deviations that the fit works with, kept within what double precision can hold."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from .function import MeasurementFunction
from .rows import Kind

NEGLIGIBLE = 1e-11  # a std_dev this small is rounding, such as 1 % of a flow that is zero
FLOOR = 1e-3  # of the median at the same voltage level; such a reading is as good as exact
STIFFNESS = 3e-3  # of a constraint, beside the best reading next to it
EXACT_VOLTAGE = 1e-7
STIFF_RATIO = 4e4  # how much better than a voltmeter a flow may see a voltage drop, untied
USUAL_VOLTAGE_STD = 0.004


def is_flow(kind: Ints) -> Mask:
    """Rows whose unit is a power or a current."""
    return (kind >= Kind.P) & (kind <= Kind.I)


def _median(std: Floats, default: float) -> float:
    real = std[(std > NEGLIGIBLE) & np.isfinite(std)]
    return float(np.median(real)) if len(real) else default


def stiff_admittance(kind: Ints, std: Floats) -> float:
    """The admittance above which a branch's ends must be tied."""
    voltage = _median(std[kind == Kind.V], USUAL_VOLTAGE_STD)
    return STIFF_RATIO * _median(std[is_flow(kind)], voltage) / voltage


def typical_flow_std(function: MeasurementFunction, std: Floats) -> Floats:
    """For each row, the median std_dev of the power and current readings at its voltage level."""
    flow, level = is_flow(function.kind), function.network.base_kv[function.terminal]
    typical = np.full(len(std), _median(std[flow], 1e-3))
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
        std[exact & flow] = STIFFNESS * np.minimum(nearby, typical)[exact & flow]
    return std
