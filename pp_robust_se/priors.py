"""What the method takes as likely before it has seen any reading.

Penalties and margins are in the unit of the objective, −2 log of the odds. Numerical guards stand
beside their one use. Some kernels hold these numbers too, so they cannot be changed at run time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Priors:
    # Single readings
    false_alarm: float = 0.01  # the chance that a clean snapshot has any reading rejected
    usual_cause_discount: float = 6.0  # a gross error hits a telling value once in 20
    usual_rejections: int = 20  # among more, each makes the next one likelier
    usual_drop: float = 0.15  # radians or pu along a heavily loaded branch
    impossible_drop: float = 0.7  # likewise; beyond it no grid is stable

    # Forecasts have heavy tails: to reject one costs only this share of rejecting a meter
    far_forecast: float = 0.4
    far_feeder: float = 0.25  # for the error that those of a feeder have in common
    common_error: float = 0.5  # its usual size, over the std_dev of each
    level_error: float = 1.0  # likewise, for the level of a table in the whole grid

    # What a hypothesis costs beyond one rejected reading
    least_penalty: float = 15.0  # of that reading; errors are no likelier among under 100 readings
    device: float = -6.0  # reversed, dead or stale: without a free value it seldom fits by chance
    swap: float = -4.0  # likewise, but there are more pairs than devices
    switch_or_tap: float = -3.0  # there are a few positions to choose from
    open_point: float = -9.0  # it is moved as a matter of course
    wrong_phase: float = -2.0  # the commonest error of a smart meter
    rarer_form: float = 2.0  # such as a branch that is open at one end only
    free_value: float = 3.0  # a meter's ratio or an impedance, for which a lone error must not pass
    rare: float = 9.0  # a phase shift, a reference, or a unit that is wrong throughout
    unnamed_injection: float = 6.0  # two free values, at one of the empty buses
    split: float = 7.0  # two free values, for one of the sets of branches at a bus
    moved_elements: float = 12.0  # more, if any power passes to the second busbar
    unnamed_ratio: float = 9.0  # two free values, at one of the branches
    lone_evidence: float = 0.75  # the share of a rejection, for an error that one reading can show

    # The usual sizes of errors
    tap_error: float = 0.06  # of the ratio: a few steps
    log_factor: float = 0.7  # on a wrong impedance: a factor of 2
    shunt_error: float = 0.3  # of its power
    tolerance: float = 0.03  # of line data
    stale_drift: float = 0.25  # of a power, in the hours that a link may be down
    stale_voltage_drift: float = 0.01  # pu or radians, in that time

    # Verdicts
    ambiguous_within: float = 9.0  # three standard deviations
    mistaken_split: float = 0.1  # the chance that a bus is off, beside a split that carries power
    remarkable: float = 3.0  # a normalised residual that is worth a second look


PRIORS = Priors()
