"""The thresholds of measuring, judging and scheduling, each with its reason."""

# Measuring
COARSE_RESIDUAL = 1e-5  # Below this share of what travelled, it may be the rounding of single precision.
FORCES_IN_SIZE = 1e-3  # A residual is a small difference of the nodes' gradients, so those set a scale too.
NOT_CONVEX_ALIGNMENT = -0.05  # No convex-concave problem has one below 0. The rest allows for noise.

# Judging
SINGLE_PRECISION_TOL = 1e-6  # About ten roundings of float32, below which a residual says nothing.
MOST_GROWTH = 1e10  # times the residual and the gradients at the start. No transient comes near it.
CONFIRMING_FACTOR = 1.5  # times a finding's round. By then it has lasted, and an error estimate is stale.
STALE_FALL = 10.0  # of the residual, after which the estimated error need no longer be in proportion to it
ROUNDS_BEFORE_GIVING_UP = 20_000  # A forecast from fewer may show only the slow start.

# The error estimate
LEAST_PRODUCTS, MOST_PRODUCTS = 30, 200  # Each costs a pass. Between these, one is taken for 20 rounds.
MOST_BASIS_ENTRIES = 20_000_000  # 160 MB, on the root
FLATTEST_SLOPE = 1e-6  # that is allowed for where no modulus is known. Differences resolve none below it.
ERROR_MARGIN = 2.0  # for the curvature that changes on the way to the answer
LONG_MOVE = 0.01  # of the point's size: far beyond rounding, and yet still nearby
LEAST_BLOCK_SHARE = 1e-8  # of the point's size. A smaller block cannot be told from zero.

# The milestones of `tree-qn`
MILESTONE_FALL, KEPT_MILESTONES = 10.0, 3  # So the secants span the last three digits of the residual.
SECANT_MARGIN = 2.0  # The error falls more slowly than the residual, as the steep directions are settled.
ROUNDING_MARGIN = 10.0  # roundings of the point and of the gradients, below which no residual falls
BLURRED_RESIDUAL = 4.0  # times the sum's error, which the residual includes once
UNBOUNDED_GROWTH = 1e12  # with no milestone on the way. Soon after, rounding swallows the constants.
MOST_DRIFTS = 60  # milestones, each further out. Soon after, the squared residual underflows.
SETTLING, STALLING = (2, 200), (10, 5000)  # times the last milestone's round, and rounds more, with no other

# Scheduling the readings under the fixed rules
CONTROL_BUDGET = 0.048  # control bytes, as a share of payload bytes. It keeps them under 5%.
LONG_RUN = 1000  # rounds, from which on the budget holds
SMALL_READING = 20_000  # bytes. A short run takes more such readings, so that its trace can be plotted.
BYTES_BESIDE_READINGS = 3500  # a node's set-up and guard traffic
