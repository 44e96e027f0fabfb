"""Numbers that Fascista et al. publish. They are only ever shown beside ours, never used in them."""

B_LOW_HZ = 17.78e6  # the bandwidth below which the walls' echoes overlap the line of sight
B_HIGH_HZ = 207.9e6  # the bandwidth from which delays tell more than the angles of 12 antennas

SDNR_DB = tuple(range(-10, 55, 5))  # of the curves below
# The position's RMSE in metres at each SDNR, from 100 trials, after outliers were removed. RML is the relaxed
# maximum-likelihood grid search, and JML the joint maximum-likelihood fit that follows it.
POSITION = {
    "RML": (
        0.425,
        0.253,
        0.137,
        0.0479,
        0.00315,
        0.00319,
        0.00308,
        0.00311,
        0.00311,
        0.00322,
        0.00310,
        0.00337,
        0.00303,
    ),
    "JML": (
        0.512,
        0.217,
        0.123,
        0.0539,
        0.0397,
        1.72e-3,
        4.32e-4,
        2.25e-4,
        1.45e-4,
        7.77e-5,
        5.03e-5,
        2.38e-5,
        1.36e-5,
    ),
}
# The clock offset's RMSE and its bound, in metres, from the same trials.
CLOCK = {
    "RML": (3.13, 2.59, 1.79, 0.947, 0.639, 0.453, 0.419, 0.426, 0.420, 0.410, 0.414, 0.413, 0.413),
    "JML": (
        3.72,
        1.73,
        0.933,
        0.534,
        0.233,
        0.123,
        0.0744,
        0.0406,
        0.0265,
        0.0123,
        0.00737,
        0.00337,
        0.00204,
    ),
    "bound": (
        2.12,
        1.19,
        0.671,
        0.377,
        0.212,
        0.119,
        0.0671,
        0.0377,
        0.0212,
        0.0119,
        0.00671,
        0.00377,
        0.00212,
    ),
}
