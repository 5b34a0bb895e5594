"""The thresholds of the control, each with its reason. The spacings of its acts are in `schedule`."""

# Measuring
COARSE_RESIDUAL = 1e-5  # Below this share of what travelled, it may be the rounding of single precision.
FORCES_IN_SIZE = 1e-3  # A residual is a small difference of the nodes' gradients, so those set a scale too.
NOT_CONVEX_ALIGNMENT = -0.05  # No convex-concave problem has one below 0. The rest allows for noise.
READING_ERROR = 0.1  # of the expected level, for a quantized reading. Each halving costs a bit.
FIRST_LEVEL = 0.05  # of a node's own gradient, where none is known. Only a warm start has less.
LEAST_SPREAD = 0.01  # of the level. The point of a reading resolves the disagreement down to that.
MOST_LEVEL_TO_ACTIVITY = 4.0  # A larger ratio may be that of a lull in the messages.
MOST_QUANTIZED_ELONGATION = 1000.0  # of a metric. It costs a gradient ten of its sixteen bits.
MOST_BLUR = 0.3  # of the level. A reading with a larger error is taken again.
ABOVE_NOISE = 30.0  # roundings. A sum of many terms leaves about that many in a residual.
CLEAR_OF_NOISE = 100.0  # times the noise, so that a quotient of differences has two digits
ROUNDS_A_SAMPLE = 20  # of a stream, in a reading. So all readings cost a quarter of the rounds' samples.

# Judging
SINGLE_PRECISION_TOL = 1e-6  # About ten roundings of float32, below which a residual says nothing.
MOST_GROWTH = 1e10  # times the residual and the gradients at the start. No transient comes near it.
CONFIRMING_FACTOR = 1.5  # times a finding's round. By then it has lasted, and an error estimate is stale.
STALE_FALL = 10.0  # of the residual, after which the estimated error need no longer be in proportion to it
ROUNDS_BEFORE_GIVING_UP = 20_000  # A forecast from fewer may show only the slow start.
HOPELESS_FORECAST = 2.0  # times the limit of rounds, since a forecast can be off by that much
KEPT_READINGS = 50  # for the forecast. They thin out, so these reach back over half of the run.
ORIGIN_SHARE = 1e-6  # of the point's size. A projected origin that is further out is not zero.
BEND_PRODUCTS = 30  # of the search for negative curvature. They resolve a thousandth of the largest.
BISECTIONS = 60  # which bring any two points within rounding of each other
HUGE, HUGE_IN_SINGLE = 1e100, 1e15  # Beyond these, a power that a gradient takes may overflow.

# The error estimate
LEAST_PRODUCTS, MOST_PRODUCTS = 30, 200  # Each costs a pass. Between these, one is taken for 20 rounds.
MOST_BASIS_ENTRIES = 20_000_000  # 160 MB, on the root, and on any node with private variables
SPARE_PRODUCTS = 6  # that come before and after those of a Krylov method
FLATTEST_SLOPE = 1e-6  # that is allowed for where no modulus is known. Differences resolve none below it.
ERROR_MARGIN = 2.0  # for the curvature that changes on the way to the answer
LONG_MOVE = 0.01  # of the point's size: far beyond rounding, and yet still nearby
LEAST_BLOCK_SHARE = 1e-8  # of the point's size. A smaller block cannot be told from zero.
SETTLED_SHARE = 1e-3  # of the residual. A smaller rest is the error of the differences.
METRIC_ROUNDING = 4.0  # roundings that a metric's two products add, before it magnifies them

# The curvature under `auto`
RITZ_MARGIN = 1.05  # Ritz values lie a little low.
NEGATIVE_SHARE = 1e-3  # of the largest curvature. A smaller negative one may be the differences' error.
LEAST_CURVATURE = 1e-12  # of the largest one, or of the coupling. It keeps quotients finite.
FLAT = 1e-6  # likewise. Differences resolve no smaller one, so it counts as none.
SECANT_EXCESS = 4.0  # over the modulus, at most. A slower direction hardly holds the run back yet.
FAR_MOVE = 0.05  # of the point's size. Over less, a smooth loss keeps its curvature.
CHANGED, TRANSFORMED = 1.5, 4.0  # factors of the curvature: for new steps, and for a new start
SHRUNK = 1e-3  # of the point and the gradients since the last restart, whose rounding then costs three digits
BATCH_COUPLING = 2.0  # Its square is weighed against the pull of the curvature, typically half the largest.

# The steps under `auto`
REACH = 2.0  # times the root that balances descent and agreement. Half or twice that takes more rounds.
MOMENTUM_REACH = 1.4  # likewise, with momentum, which bears unlike nodes less well
HEAD_START = 20  # rounds, so that the first moves already suit a condition number of 100
BOLD_MOMENTUM = 4.0  # times what the coupling is sure to allow. It seldom meets the slowest direction.
OPTIMISTIC_SHARE = 0.45  # of 1 / L. Optimistic steps are stable up to 0.58.
ROTATING_REACH = 1.35  # radians a round. Towards 3, the nodes' corrections would push them apart.
MOST_LOCAL_STEPS = 1000  # More would keep the reviews too far apart.
ROUNDS_AN_EPOCH = 8  # at most, for as many steps as there are batches. The reference point lasts that long.
HIDDEN_VARIANCE = 0.03  # of the compressor, that each failure allows for. It is that of four bits.
RESTART_GAIN, RESTART_SHARE = 0.2, 0.36  # of the residual, and of all rounds (Applegate et al. 2021)

# The metric
MOST_FULL = 4096  # coordinates, for `--metric full`. Its matrices then take half a gigabyte.
MOST_FULL_UNASKED = 600  # Beyond that, its products take longer than those of typical batches.
METRIC_SPACING = 2.5  # times the round at which a metric was last weighed, so that few are sent
METRIC_RENEWALS = 3  # that a diagonal or low-rank metric is expected to need
USUAL_BYTES = 0.65  # of a coordinate at 4 bits. It stands for the run's own, so no coding changes a metric.
RANK = 8  # Wide data seldom has more eigenvalues that stand out.
NODES_DIFFER = 3.0  # the condition number that is left in a perfect metric
E_FOLDS = 15.0  # of the error, in a typical run
WORTH_SCALING = 4.0  # the spread of a diagonal. A smaller one may be the noise of its estimate.
DIAGONAL_SWEEPS = 4  # Each halves the exponent by which row norms differ from the diagonal.
NO_CURVATURE = 1e-30  # of the largest diagonal entry. Below it lies the square of rounding.
METRIC_SHIFT = 0.005  # of the largest eigenvalue. A byte an entry cannot tell smaller ones apart.
# Up to these a full metric may stretch a direction that the gradient does not show. It magnifies rounding.
FREE_ELONGATION, FREE_ELONGATION_IN_SINGLE = 100.0, 3.0
EASED_BRAKE = 10.0  # A gradient along the direction that is held back then grows threefold, and so shows.
LEAST_HALF = 12  # rows. For fewer, inverting by halves costs more calls than it saves.

# The safeguard and the hand-over
GROWTH = 4.0  # of the residual, since the last two reviews. Momentum and rotation make it swing by less.
STRAYED = 0.1  # of the point's size, twice the move over which a curvature is taken to hold
CLEAR_PROMISE = 3.0  # e-folds between two reviews, which no swing of the residual hides
KEPT_PROMISE = 0.25  # of those. Sound runs gain about half.
EASING = 1.4  # of the restraint at each review. It is below its growth, so that it cannot cycle.
HARMLESS_ROUNDINGS, HARMLESS_NOISE = 1000.0, 10.0  # below which a residual swings by any factor
PATIENCE = 200  # rounds. A new metric or a restart can set the residual back for half as many.
LEAST_PROGRESS = 0.1  # e-folds, in the second half of those. Even a residual of 1 / sqrt(t) gains 0.35.
KNOWN_E_FOLDS = 10.0  # that the measured constants promise. They may be off by a few times.
CAUTION_FOR_OPTIMISM = 3  # If an eighth of the step does not help, the iterates rotate.
FAILURES_BEFORE_HAND_OVER = 5  # By then every remedy has been tried.
MOST_FAILURES = 15  # By then the steps are over ten thousand times smaller.
MANY_ROUNDS = 1000  # `tree-qn` solves most problems in a few hundred.
USUAL_TOL = 1e-10  # the default of the exact methods
ROUNDS_FOR_A_FORECAST = 32  # Before, the metric and the moduli are still being found.
ASYMMETRY = 0.01  # of a typical product with the Jacobian. Central differences err by far less.
REPEATED_WITHIN = 0.02  # of an asymmetry, by a shorter difference. An error would change severalfold.
SHORTER_DIFFERENCES = 0.3, 0.1  # Noise repeats itself once in a few dozen tries, but hardly twice.

# The rule `plain`. Released runs fix these, since they decide its iterates.
LEAST_MODULUS = 1e-7  # of the curvature, where no positive one is found. It keeps the steps finite.
VARIANCE_PROBES = 20_000  # coordinates, which give a compressor's variance to a few percent
CALIBRATING_MOVE = 1e-4  # of the point's size, for a difference
PRODUCTS_FOR_LARGEST, PRODUCTS_FOR_LEAST = 6, 30  # Lanczos finds the largest curvature much sooner.
ACTIVITY_GROWTH = 100.0  # The activity is a square, so the messages have then grown tenfold.
ROUNDING_ACTIVITY = 1e-26  # that rounding alone causes, relative to the squared size of the state
STRAIGHT_PATH = 0.02  # the squared share of a path that is net travel. With less, the iterates circle.
LEAST_PATIENCE, MOST_PATIENCE = 200, 10_000  # rounds without progress, whatever the steps promise
ROLLBACKS_BEFORE_DIAGNOSIS = 2  # A diagnosis costs passes, and one rollback usually mends a run.
MOST_ROLLBACKS = {"overflow": 4, "growth": 12, "stagnation": 4}  # Each halves the steps.

# The rule `nonconvex`
LONG_DIFFERENCE = 0.03  # of the point's size, which is about as far as a step moves it
PRODUCTS_FOR_A_BEND = 10  # A network bends down about as steeply as it bends up, so a few find that.
BATCHES_FOR_A_BEND = 64  # at most. With far fewer, the direction fits the sample's noise.
FIRST_BATCHES, BATCHES_A_REVIEW = 8, 2  # on each node. Each takes about a dozen gradients.

# The milestones of `tree-qn`
MILESTONE_FALL, KEPT_MILESTONES = 10.0, 3  # So the secants span the last three digits of the residual.
SECANT_MARGIN = 2.0  # The error falls more slowly than the residual, as the steep directions are settled.
ROUNDING_MARGIN = 10.0  # roundings of the point and of the gradients, below which no residual falls
BLURRED_RESIDUAL = 4.0  # times the sum's error, which the residual includes once
UNBOUNDED_GROWTH = 1e12  # with no milestone on the way. Soon after, rounding swallows the constants.
CLEAR_GROWTH = 1e6  # likewise. It is beyond any transient, so it is the news of a run that stalls.
LEAST_CLEARANCE = 3.0  # times a milestone's size. Iterates that only the solver has flung out prove under 1.
BLOCKED_WITHIN = 1e-6  # of the point's size. No run with room to move tries so short a step for so long.
MOST_DRIFTS = 60  # tenfold falls, each further out. Soon after, the squared residual underflows.
MOST_DRIFTS_AT_ONCE = 15  # tenfold falls. One step may solve a problem, but then gains no more digits.
SETTLING, STALLING = (2, 200), (10, 5000)  # times the last milestone's round, and rounds more, with no other

# Scheduling the readings
AIM_BEYOND = 1.5  # times what is left to gain, so that the reading is seldom just too early
CONTROL_BUDGET = 0.048  # control bytes, as a share of payload bytes. It keeps them under 5%.
LONG_RUN = 1000  # rounds, from which on the budget holds
SMALL_READING = 20_000  # bytes. A short run takes more such readings, so that its trace can be plotted.
BYTES_BESIDE_READINGS = 3500  # a node's set-up and guard traffic
