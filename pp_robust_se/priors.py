"""What the method takes as likely before it has seen any reading.

A cost is −2 log of prior odds, so 4.6 more means ten times as rare. Numerical guards stand beside
their one use.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Priors:
    # Single readings
    false_alarm: float = 0.01  # the chance that a clean snapshot has any reading rejected
    rate_shape: float = 0.1  # of the prior on each kind's rate; a small one lets a snapshot decide
    lone_reversal: float = -1.0  # the cost of a wrong sign on one reading, beyond the usual cost
    exact_zero: float = -7.0  # that of a dead meter at exactly zero, beyond a gross error's
    unlisted_load: float = 8.0  # more, for any error of a meter that reads nothing at an empty bus
    gross_error: float = 35.0  # its size in std_dev, until the snapshot shows its own
    usual_drop: float = 0.15  # radians or pu along a heavily loaded branch
    impossible_drop: float = 0.7  # likewise; beyond it no grid is stable

    # Forecasts have heavy tails, and so their errors cost little
    far_feeder: float = 2.0  # the error that those of a feeder have in common is far off
    far_forecast: float = 4.0  # one of them is far off
    very_far_forecast: float = 4.0  # more, if that is by tens of std_dev
    common_error: float = 0.5  # its usual size, over the std_dev of each
    level_error: float = 1.0  # likewise, for the level of a table in the whole grid

    # Along time
    lasting: float = 7.0  # less, for an error that the snapshots before have shown
    least_lasting: float = 2.0  # but such an error still costs this much
    load_drift: float = 0.02  # of a bus power in a minute, until its changes show their own size
    small_jump: float = 7.0  # the cost of a bus power that changes by a few times its usual drift
    large_jump: float = -1.0  # that of one that changes by a heavy flow, beyond a bad reading's

    unknown_angles: float = 4.0  # the cost of further infeeds that are not at their given angles

    # Any other error has the usual cost, which is threshold², and one of these surcharges
    least_cost: float = 15.0  # the usual one; errors are no likelier among under 100 readings
    device: float = -5.0  # reversed or dead, a wrong clock, or warm conductors
    stale: float = -2.0  # a station whose link is down
    swap: float = -3.0  # likewise, but there are more pairs than devices
    switch_or_tap: float = -4.0  # there are a few positions to choose from
    open_point: float = -9.0  # a moved one, or a tap whose position is ignored
    wrong_phase: float = -2.0  # the commonest error of a smart meter
    rarer_form: float = 2.0  # such as a branch that is open at one end only
    free_value: float = 0.0  # an impedance, a winding's ratio or a phase shift
    wrong_ratio: float = 3.0  # of a meter
    rare: float = 9.0  # a reference, or a unit that is wrong throughout
    misread: float = 40.0  # a unit or a type that is wrong throughout, with plausible values
    unnamed_injection: float = -2.0  # at one of the empty buses
    unmetered: float = -6.0  # power beyond the meters on all the elements of a bus
    unnamed_ratio: float = 3.0  # at one side of a branch
    split: float = 2.0  # one set of the branches at a bus, with no power to the rest
    moved_elements: float = 3.0  # more, if any power passes to the second busbar
    lone_evidence: float = 0.75  # of the usual cost, for a switching that one reading shows

    # The usual sizes of errors
    tap_error: float = 0.05  # of the ratio: a few steps
    shift_error: float = 0.5  # radians
    infeed_angle: float = 0.06  # radians between two infeeds
    log_factor: float = 0.7  # on a wrong impedance: a factor of 2
    meter_ratio: float = 0.45  # the share of its reading by which a wrong ratio is off
    shunt_error: float = 0.3  # of its power
    warm_lines: float = 0.15  # of the resistance: 40 K
    clock_error: float = 0.3  # radians: a millisecond
    tolerance: float = 0.03  # of line data
    ratio_tolerance: float = 0.0125  # of every transformer, where many are off: one tap step
    stale_drift: float = 0.25  # of a power, in the hours that a link may be down
    stale_voltage_drift: float = 0.01  # pu or radians, in that time

    # Verdicts
    ambiguous_within: float = 9.0  # three standard deviations
    remarkable: float = 3.0  # a normalised residual that is worth a second look


PRIORS = Priors()
