"""Every tuned number of the method, with its reason. What users choose is in `options`.

docs/performance.md measures what each of the rules buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False, repr=False)
class Settings:
    """Frozen, since the compiled kernels hold these numbers too."""

    # The programme
    slight_phase_shift: float = 0.01  # radians; the start need not follow it, as loads turn more
    balance_passes: int = 2  # the second pass mends what the first shifted to other rows
    leverage_over_mean: float = 1.3  # a row is scaled down above this multiple of the mean
    highest_leverage: float = 0.9  # or above this, where nearly all rows are needed
    strongest_cut: float = 0.03  # on a weight in one pass, so that no row drops out
    outlandish_flow: float = 10.0  # times what most flows read; larger ones are scaled down
    impossible_scale: float = 1e-4  # on a value that no grid could produce
    approach_steps: int = 6  # enough to tell the bulk of the readings from the rest
    approach_tolerance: float = 0.5  # std_dev; a smaller change moves no flag
    warm_tolerance: float = 2.5  # std_dev, as a root mean square; the flags' rounds do the rest
    lowest_clip: float = 0.5  # std_dev; a lower τ would fit the noise, and slowly
    saturated_clip: float = 1.5  # times the τ of noise alone, from which λ is too small
    cvxpy_limits: tuple[float, int] = (1e-3, 3)  # tolerance and steps, where a refit follows
    interior_point_steps: int = 80  # a limit, for a method that has stalled
    gap_sought: float = 1e-10  # relative; about where rounding stops it
    gap_accepted: float = 1e-6  # relative; if rounding stops it sooner
    boundary_share: float = 0.99  # of the way to a cone's boundary, to stay inside it

    # Least squares
    rejected_weight: float = 1e-8  # keeps G regular; the gradient leaves the row out
    shortest_step: float = 0.05  # share of a full step, so that relaxation cannot stall
    reuse_factor_below: float = 1e-4  # after a step this short the last factor still serves
    linear_step: float = 1e-7  # after one this short the tangent is right to within rounding
    multipliers_below: float = 1e-4  # a longer step's violations are due to linearisation
    constraint_tolerance: float = 1e-6  # a violation, in units of the constraint's stiffness
    gauss_newton_steps: int = 6  # it needs no more where it works well
    valley_steps: int = 15  # with Newton's correction; after more, some row cannot be met at all
    newton_radius: float = 2.0  # standard deviations, over which the curvature holds
    newton_cg_steps: int = 20  # few directions are weak, so few steps are needed
    newton_cg_reduction: float = 1e-3  # of the gradient's square; the next step does the rest
    newton_difference: float = 1e-8  # the root of machine precision
    longest_angle_step: float = 0.7  # radians across a branch; a tangent holds no further
    longest_magnitude_step: float = 0.3  # share of a magnitude, so that it stays positive

    # Restarts, where the state rests on ammeters
    restarts: int = 4  # each takes as long as the first solution
    restart_noise: float = 30.0  # std_dev, whose fit is added to a start
    annealing: tuple[float, ...] = (30.0, 5.0)  # factors on the ammeters' std_dev, in turn
    annealing_steps: int = 6  # of least squares at each
    restart_gain: float = 1.0  # in cost; among equal states the usual directions are the likeliest

    # Sparse algebra and rank
    worst_condition: float = 1e13  # of G with a unit diagonal; Cholesky then keeps 3 digits
    rounding_pivot: float = 1e-26  # beside its diagonal; even rotations leave it no digit
    inverse_cancellation: float = 1e7  # of terms over their result; it then keeps some 8 digits
    blocks_a_path: int = 100  # the selected inverse of so many costs more than a pass to the root
    stream_ahead: int = 192  # blocks that a pass reads while the memory fetches one
    jump_ahead: int = 48  # likewise in terms, which jump about in the factor
    large_part: int = 2000  # blocks; a smaller part adds little to a local solve
    narrow_link: int = 24  # blocks; placing a wider link last would cause fill
    zero_pivot: float = 1e-13  # for rows of length one, so that no unit has a say
    zero_singular_value: float = 3e-8  # G holds the squares, and cannot resolve less
    zero_entry: float = 1e-7  # of a null vector; what refinement leaves is smaller
    rank_probes: int = 2  # one random vector may have an entry near zero by chance
    pruning_rounds: int = 150  # rank tests spent on suggesting fewer meters
    topological_passes: int = 12  # after them the numerical test is the cheaper one

    # Standard deviations
    negligible_std: float = 1e-11  # pu; it is rounding, such as 1 % of a flow that is zero
    least_flow_std: float = 1e-3  # of the median at that voltage level; as good as exact
    least_voltage_std: float = 1e-7  # pu or radians; likewise
    constraint_std: float = 3e-3  # beside the best reading next to it; multipliers do the rest
    usual_voltage_std: float = 0.004  # pu; where there is no voltmeter to go by
    usual_drop_std: float = 2e-4  # pu along a branch; where there is no flow meter to go by
    stiff_ratio: float = 4e4  # how much better than a voltmeter a flow may see an untied drop
    largest_tied_cluster: int = 50  # nodes; a tied node's rows grow with its depth
    assumed_current_scale: float = 1e-3  # an assumed direction must only fill gaps
    idle_current: float = 3.0  # std_dev; a smaller reading cannot be told from no current
    usual_lag: float = 0.3  # radians of a current behind its voltage: cos φ = 0.95

    # Pseudo-measurements
    setpoint_std: float = 0.01  # pu; about the dead band of a voltage controller
    least_guess_share: float = 0.1  # of an element's size; a table's zero is no more certain
    guess_std_factor: float = 100.0  # while meters are tested, so that no guess outvotes one
    coarse_reading: float = 0.08  # std_dev over value; no power meter is this poor under load
    fine_share: float = 0.25  # of readings with one std_dev; if so many are finer, all are meters
    shared_guess_error: float = 0.5  # relative; forecasts err together
    least_guesses: int = 4  # in one sum; among fewer, the usual test is sound
    guesses_false_alarm: float = 1e-4  # of the χ² test on guesses, whose std_dev is itself a guess

    # The test on the normalised residual
    false_alarm: float = 0.01  # the chance that a clean snapshot gets any flag
    least_redundancy: int = 10  # with less, a few bad readings look like noise
    least_noise_scale: float = 1.25  # less would change few flags
    least_variance: float = 1e-7  # of a residual; a smaller one is rounding
    critical_variance: float = 1e-4  # of a residual; an error would take 400 std_dev to show
    cause_fits_within: float = 3.5  # standard deviations; a true cause misses once in 2000

    # The search over flags
    ambiguous_within: float = 9.0  # in cost: three standard deviations
    many_usual: int = 10  # flags with a usual cause, among which two may agree by chance
    mostly_usual: float = 0.8  # and their share; a second run must be worth its time
    usual_rebate: float = 2 / 3  # of such a flag's price, where they are the rule
    flag_rounds: int = 60  # a limit, for flags that never settle
    steps_a_round: int = 3  # of least squares, while flags still change
    few_moves: int = 15  # after so few, the next round moves no flag once in three or more
    linear_within: float = 1.0  # std_dev; a smaller error of the tangent moves few flags
    surprising_share: float = 5e-5  # of rows, which may miss that while flags still move
    moves_of_a_flag: int = 6  # linear forecasts can disagree on a close call for ever
    oscillating_share: float = 0.1  # of the largest change that a failing step makes to any row
    suspects_tried: int = 4  # in place of one flag, best first; each is a local search
    companion_flags: int = 3  # taken back with it; the work doubles with each
    least_explained: float = 0.2  # share of a conflict that a suspect must remove to be tried
    disturbing_correlation: float = 0.1  # squared; such a row waits for the next refit
    smeared_share: float = 0.03  # of a large residual, what it may cause beyond its region
    least_gain: float = 0.2  # in cost; less may be the error of the linear forecast
    conflict_rounding: float = 1e-9  # share of a conflict that is left when a flag removes it
    most_moves: int = 16  # in one region and round; rank-one updates lose accuracy
    cached_columns: int = 48  # of P; a little more than a region has rows
    region_size: int = 40  # rows; the work grows with its square
    least_correlation: float = 0.005  # squared; a row with less cannot explain the seed
    alike_correlation: float = 0.5  # squared; such a row joins a region whatever its size
    spreading_correlation: float = 0.05  # squared; such a row's neighbours are examined too
    unexamined_variance: float = 0.2  # share of a residual's that may lie outside the rows examined
    rows_examined: int = 5000  # so that the cost of a region does not grow with the grid

    # The search over faults. A price is what a fault costs beyond that of one flag.
    least_flag_price: float = 15.0  # that of 100 readings; faults are no likelier among fewer
    few_flags: int = 20  # lone ones; among more, two begin to meet by chance
    reversed_price: float = -6.0  # it has no free value, so it seldom fits by chance
    dead_price: float = -6.0  # likewise
    swapped_price: float = -4.0  # likewise, but there are more pairs than devices
    ratio_price: float = 2.0  # one free value, like a flag, but rarer
    stale_price: float = -6.0  # each of its readings adds to this
    wrong_phase_price: float = -2.0  # no free value, and the commonest fault of a smart meter
    substation_phase_price: float = 6.0  # beyond that, for a meter on a branch: those are checked
    rarer_order_price: float = 2.0  # for all three phases turned, or its voltages left as they are
    tap_price: float = -3.0  # a few positions to choose from
    open_price: float = -3.0  # no free value, but rarer than a dead meter
    one_end_price: float = 2.0  # for a branch that is open at one end only
    impedance_price: float = 3.0  # one free value; a lone bad flow must not pass for it
    phase_shift_price: float = 9.0  # rare, and like a wrong impedance anywhere in its loop
    reference_price: float = 9.0  # it is applied at once, so it must be sure
    convention_price: float = 9.0  # it touches many readings, so it can afford to be sure
    single_flag_share: float = 0.75  # of a flag's price, for a fault that one flag can show
    usual_tap_error: float = 0.06  # of the ratio: a few steps
    largest_tap_error: float = 0.4  # of the ratio or in radians: from one end stop to the other
    usual_log_factor: float = 0.7  # on a wrong impedance: a factor of 2
    largest_impedance_factor: float = 12.0  # a slipped decimal point; beyond it the branch is open
    stale_drift: float = 0.25  # of a power, in the hours that a link may be down
    stale_voltage_drift: float = 0.01  # pu or radians, in that time
    most_bays: int = 30  # partners tried for a swap, so that the work grows with the devices
    remarkable: float = 3.0  # two normalised residuals this large are reason to search
    device_margin: float = 5.0  # in cost; a device fault this near its price may still win
    probe_margin: float = 0.35  # the true AᵀPA is under this share of that estimate once in 300
    few_candidates: int = 40  # their exact test takes no longer than that estimate would
    few_rows: int = 400  # likewise for all faults of such a grid
    absorbed: float = 1e-13  # share of AᵀA that rounding may leave in AᵀPA; 100 times the usual
    projected_faults: int = 8  # of one screen, for which a full solve makes up for that
    linear_shift: float = 10.0  # std_dev by which a fault may move the fit, and need no refit
    negligible_shift: float = 0.2  # std_dev; the part of the grid that it moves less is left out
    trial_reach: int = 4  # branches; flags further from a fault stay as they are in its trial
    largest_tangent_error: float = 40.0  # std_dev; the kept readings do oppose a larger one
    several_flags: float = 2.1  # times a flag's price: more than one device can account for
    nonlinear_drop: float = 0.05  # radians or pu; a fit that follows a larger error is far off
    tangent_error: float = 0.1  # share of such an error that may show on the kept readings
    forecast_slack: float = 0.3  # share by which the linear screen may err on a large fault
    least_interaction: float = 2.0  # in cost; faults with less can share one refit
    competing_share: float = 0.3  # of what two faults explain, from which only one is adopted
    search_passes: int = 8  # a limit; each pass adopts all the faults that lie apart
    trial_rounds: int = 12  # refits in one pass
    trial_tolerance: float = 1e-4  # of a step in a trial, whose cost is all that counts
    trial_steps: int = 6  # of least squares in a trial; a right one needs fewer
    trial_flag_rounds: int = 4  # likewise
    parameter_rounds: int = 6  # of fitting a fault's size and the state in turn
    small_step: float = 1e-5  # of a free parameter, for its derivative
    alternatives_refitted: int = 4  # of one fault; the uncertainty covers these
    overwhelming_flags: int = 200  # so many are left to a convention that explains them
    hopeless_rival: float = 2.5  # standard deviations; a right convention has come to 1.5
    widespread: float = 0.4  # share of a convention's readings that must be near a flag
    broken_share: float = 0.2  # of readings flagged; the fit may then have followed wrong ones
    switchings_tried: int = 5  # each takes a new conversion of the net

    # Trials on a subgrid
    few_nodes: int = 1000  # on such a grid, cutting one out takes about as long as it saves
    largest_subgrid: float = 0.4  # share of the nodes; likewise
    subgrid_reach: int = 2  # branches around a fault, within which every row is in it
    shifts_left_out: tuple[float, ...] = (0.3, 0.07)  # std_dev; the second if the first won't do
    alike_variance: float = 0.2  # relative; by so much a flagged residual's may grow in it
    subgrid_flag_rounds: int = 8  # a wrong fault unsettles more flags there, but a round is cheap
    boundary_weight: float = 0.1  # beside the whole grid's say on any state; it only fills gaps

    # Impedances that are all a little off
    usual_tolerance: float = 0.03  # of line data; the first that "auto" tries
    least_tolerance: float = 0.005  # less changes no flag
    largest_tolerance: float = 0.2  # more is no error of line data
    tolerance_alarm: float = 0.1  # of the χ² test before a trial; a false one only costs time
    many_impedances: float = 0.005  # share found wrong one by one, from which all may be
    least_excess: float = 0.02  # share of Σ r² that errors too small to flag may add
    tolerance_accuracy: float = 0.2  # relative; a smaller change moves few flags
    tolerance_rounds: int = 6  # of the estimate of the tolerance, which needs one digit

    # Faults that last
    edge_price: float = 9.0  # of a start or an end; a lone finding must be twice as sure as usual
    miss_price: float = 4.0  # of a snapshot that does not show the fault, as one in 7 may not
    least_lasting: int = 3  # snapshots; fewer can meet by chance
    lasting_bias: float = 1.0  # in cost; what priors and tangents may add in every snapshot alike
    hints_within: int = 24  # snapshots; noise puts three hints this close once in 10,000
    pilot_snapshots: int = 5  # whose median gives the tolerance of a whole series
    judging_rounds: int = 3  # one fault may hide another, but seldom a third
    lasting_flags: float = 0.7  # share of the snapshots in which a lasting error is flagged
    usual_repeats: float = 0.1  # chance of a repeated value, from which it is no sign of a fault
    frozen_flags: float = 0.2  # share flagged of a meter's usual repeats, from which it is frozen

    # Calibration
    least_snapshots: int = 8  # with fewer, a lasting error is not told from a passing one
    most_independent: int = 500  # snapshots; beyond them it would name errors of 0.2 std_dev
    sample_size: int = 24  # snapshots, from which N follows to within a third
    sample_shortfall: float = 5.0  # times that N, from which the spread of b takes its place
    quiet_region: float = 22.0  # in cost; below it a quantity is far from the price of a fault
    quiet_sample: int = 4  # snapshots for such a region; the spread of b fills in for the rest
    dense_share: float = 0.12  # of a column's entries, from which dense products are quicker
    unseen_share: float = 1e-11  # of AᵀA; an AᵀPA this small keeps too few digits to be inverted
    sample_rounds: int = 4  # a limit; a factor of 2 on an impedance takes three
    whole_rounds: int = 6  # a limit; a meter with 5 times its noise takes four
    rough_enough: float = 10.0  # times the gain that noise gives; the next step is then linear
    largest_whole: int = 1000  # readings and branches that are fitted as one region
    region_core: int = 350  # of them in the core of a region, on a larger grid
    region_meters: int = 450  # in and around it; the work grows with the square
    region_branches: int = 350  # likewise
    region_reach: int = 12  # branches around a core; a limit, for parts without meters
    usual_gain_error: float = 0.2  # a wrong ratio of a current transformer
    usual_offset: float = 5.0  # std_dev
    largest_offset: float = 50.0  # std_dev; a voltmeter that is off by more has another unit
    rare_fault_price: float = 4.0  # for a gain on P or Q alone, their offset, or one impedance
    width_allowance: float = 4.0  # in cost; what a prior's width adds to the price, at least
    calibration_margin: float = 4.0  # in cost; at odds of 7 to 1 a correction does good
    clear_fault: float = 100.0  # in cost; from here the data and not the prior give a fault's size
    least_information: float = 1e-9  # share of N that is left; less is rounding
    pairs_tried: int = 60  # the likeliest faults, each with its best partner
    selection_moves: int = 400  # a limit, for one region
    vague_impedance: float = 0.1  # relative; if the data say no more, it is left as it is
    least_meter_gain: float = 1e-4  # below a factor of 1000; such a meter is dead
    checked_noise: float = 0.05  # share of a meter's noise in its residual, to tell it from others
    least_noise: float = 0.2  # of std_dev, which also stands for errors that are no noise

    # What is likely before any reading is compared with another
    usual_drop: float = 0.15  # radians or pu along a heavily loaded branch
    impossible_drop: float = 0.7  # likewise; beyond it no grid is stable
    largest_noise: float = 5.0  # std_dev; noise is larger once in two million
    least_population: int = 8  # of bus readings, to learn what is usual from
    least_customers: int = 30  # to learn the shape of that too
    customer_bandwidth: float = 0.2  # of their spread; narrow, as loads have sharp limits
    odd_customers: float = 0.03  # share that are unlike all others
    least_spread: float = 2.0  # std_dev, about that; noise alone gives 1
    clear_direction: float = 5.0  # std_dev of a usual flow, from which a power has a direction
    usual_cause_discount: float = 6.0  # in cost: an error hits a telling value once in 20
    forecast_error: float = 0.03  # share of a residual by which a linear forecast may err

    # Uncertainty
    least_telling_error: float = 10.0  # std_dev; a smaller one would not move the state by much
    shifts_tried: int = 8  # solves, among which the alternatives are divided
    possible_within: float = 3.0  # standard deviations; the states that count as possible
    largest_angle: float = 0.7  # radians across a branch of a stable grid
    largest_drop: float = 0.3  # pu; likewise
    heaviest_flow: float = 3.0  # times the heaviest found at that voltage level
    light_drop: float = 0.02  # pu; a flow that causes no more is always plausible
    least_leverage: float = 0.02  # up to 50 rows are taken to share one error
    contracted: float = 1.5  # times the linear standard deviation: the state is unique
    second_state: float = 3.0  # likewise: a second state may fit
    stalled: float = 0.02  # the relative change in a round, below which it will not contract
    contraction_rounds: int = 40  # a limit, for a very slow contraction

    # Success
    plausible_voltage: tuple[float, float] = (0.2, 3.0)  # pu; outside it, the units are wrong
    collapsed_voltage: float = 0.5  # pu; below it lies the power flow's other solution
    exact_within: float = 1e-6  # pu; what an exact row may miss by
    vague_magnitude: float = 0.03  # pu; a wider std spans the whole permitted band
    vague_angle: float = 0.1745  # radians, or 10°; a wider std says nothing of the flows


SETTINGS = Settings()
