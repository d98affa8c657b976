"""The tolerances that several modules share. Each is relative to the terms of a sum, unless it says not."""

ROW_TOLERANCE = 1e-9  # wherever mdsl itself decides that a row holds
ZERO_REDUCED_COST = 1e-11  # below it, a nonbasic variable may rest on either bound

# Three sizes of rounding error.
ROUNDING = 1e-12  # the most that is allowed for, even where the large terms of a row may be big-Ms
NOISE = 1e-13  # of a value that is worked out from a row or a basis
RESIDUE = 1e-14  # what is left when a single sum cancels

# In the proof of an optimum by its duals.
PROVEN_GAP = 1e-8  # of the objective, and of a row's terms in compiled code
PROVEN_PRICE = 1e-9  # a reduced cost that is zero, or a row that a ray keeps
PROVEN_FLOOR = 1e-9  # absolute, in scaled units, as a bound may be what is left of a sum that cancels

# Absolute: a bound this near a whole number admits it.
INTEGER_SLACK = 1e-7  # in the kernels, as a solver would
BOUND_SLACK = 1e-9  # in a program that goes to a solver or a file
