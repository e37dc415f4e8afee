"""Every tolerance of the package, with its reason."""

import math

import numpy as np

EPS = float(np.finfo(np.float64).eps)
EPS32 = float(np.finfo(np.float32).eps)

#: Relative error allowed in a column of X. Collinear columns miss by a few EPS, or by
#: some hundreds after demeaning; NIST's Filip, which has full rank, stands at 6e-10.
COLUMN_NOISE = 1024 * EPS

#: Relative error allowed in y, or in the value of a hypothesis, where it must meet an exact
#: relation. Looser than COLUMN_NOISE, since a false alarm costs more here and y is often a
#: difference. It is half a millimetre in a geocentric coordinate.
RESPONSE_NOISE = 1e-10

#: Relative error allowed in a function of the coefficients that a user wrote down,
#: when it is held against a null space or the span of the exact relations.
FUNCTION_NOISE = 1e-9

#: Relative error at which a series or a quadrature for the inverse root of a matrix is cut off.
ROOT_ERROR = 1e-12

#: CR2 is refused where rounding leaves the whitened design further than this from orthonormal.
#: Columns that are only just not collinear, by COLUMN_NOISE, stay within it.
LEVERAGE_ERROR = 1e-2

#: What an orthogonal transformation leaves of a row that depends on the others.
QR_RESIDUE = 16 * EPS

#: Rows whose standard deviations lie within 2**TIER_BITS are compressed together.
#: Householder QR loses at most that factor on the lighter ones.
TIER_BITS = 8

#: Rows this many times heavier than others can swamp them with rounding error, so
#: they are ordered and cleaned. Below it the loss is under 1e-12.
STIFF = 2.0**12

#: Passing over dropped rows in a dense factor can magnify rounding by the inverse of their standard
#: deviations given the other rows. Past this, which costs some two bits, the factor is rewritten.
GAP_GROWTH = 4.0

#: A pivot is exchanged when that shrinks a multiplier by more than this factor.
PIVOT_GROWTH = 64.0

#: A slope in an exact relation is reported as zero only up to this size, on columns of unit
#: length, however large its noise: beyond it, the coefficient is visibly not fixed.
NEGLIGIBLE_SLOPE = 1e-3

#: Relative error allowed in a column that was rounded to float32: ten times what storing it
#: leaves on average, which covers a few operations in that type.
SINGLE_NOISE = 2 * EPS32

#: Float32 columns are plainly collinear if their other singular values are this many times the
#: noise. Below that they vary so little about their means that a square looks like a line.
SINGLE_GAP = 10 / SINGLE_NOISE**0.5

#: An exact relation of less strength is rounding beyond doubt. Float32 leaves about 3e-7, and
#: so does a mean of 1e9 standard deviations that was subtracted in float64.
FAINT_STRENGTH = 1e-6

#: Its size must be below this too, since one exact row in a long block makes any relation weak.
FAINT_SIZE = 10 * FAINT_STRENGTH

#: The error of printing, in last digits. It is just under a half, so that twin rows which differ
#: by a whole digit lie beyond it.
HALF_DIGIT = 0.495

#: A relation of this size (see `strength`) is never put down to rounding: the last digit
#: would have to be as large as the column's standard deviation.
PLAIN_SIZE = 0.25

#: Below this size, a relation that is too weak for chance is doubted though X shows no rounding.
WEAK_SIZE = 0.05

#: The accepted chance that a relation among random columns is taken for too weak.
BY_CHANCE = 5e-3

#: The level at which the noisy rows may reject a relation below WEAK_SIZE. Few true ones are.
SMALL_REJECTED = 0.05

#: An exact row carries a column if it holds more than this share of a typical entry.
CARRIED = 1e-5

#: The residue in the relations that stay may be this many times that in the others.
RESIDUE_MARGIN = 4.0

#: Residue is taken out of the relations that stay only if `ssr` rises by less than this factor.
TIDY_RISE = 1.05

#: The user's own units judge the relations only if these are this much stronger in them.
#: Variances within one tier can make up that factor.
UNEVEN_ROWS = 16.0

#: Subtracting equal numbers leaves tiny entries with few bits. A column below the first size
#: is doubted under any V. Where errors cancel it would be fixed exactly, so there the second
#: serves for float64 and the third for float32, with these numbers of significant bits.
RESIDUE_VALUES, RESIDUE_BITS = (2.0**-43, 2.0**-30, 2.0**-10), (16, 8)

#: y may miss an exact relation by this many of the last places of float32 data, since they
#: were often computed in that type from larger numbers; but by no more than a share of its
#: standard deviation.
SINGLE_PLACES, SINGLE_MISFIT = 64.0, 1e-3

#: y is reduced less an offset where most of it lies within this share of that offset. A
#: smaller offset costs under two digits.
OFFSET_SPREAD = 1 / 64

#: Columns with lengths within this factor of 1 need no scaling: no product of two of them, or of
#: their inverses, comes near the ends of the range of floats.
ORDINARY_LENGTH = 1e60

#: Below this condition of unit columns, their cross products give the length of every combination
#: to six digits or more. No decision on a rank or a relation turns on the seventh.
CROSS_PRODUCT_CONDITION = 1e4

#: The rounding, in standard errors, that updates may build up before the rows are solved again.
DRIFT = 2e-9

#: One row of an update may change the information in any direction by at most this factor. A row
#: that takes a rank with it, or brings one, would do so without limit.
MOVE_GROWTH = 10.0

#: An update moves a solution only up to this condition of unit columns, which float32's rounding
#: cannot reach.
MOVE_CONDITION = 1e5

#: What an update takes for zero, or for a rank, must be clear of the rules by this factor.
MOVE_MARGIN = 8.0

#: A correction of this relative size changes a sum of squares only in its last four digits.
SECOND_ORDER = 1e-6

#: A value this many times its noise is beyond doubt.
CLEAR = 100.0

#: A scaling that leaves the weakest direction this far above its noise keeps about
#: twelve digits, so no other scaling is tried.
WELL_SCALED = 1e9

#: Projecting a new column through a stored triangle squares that triangle's condition.
#: Up to this condition one round of refinement wins the digits back.
PROJECTION_CONDITION = 1e4

#: The empty cells of a Kronecker V are filled from normal equations, up to this condition.
#: One round of refinement then leaves an error of about 1e-12.
FILL_CONDITION = 1e10

#: Rows eliminated without pivoting are kept only if their inverse has a norm below this.
RESUME_CONDITION = 1e5

#: ULS with a user's U may lose this factor to conditioning and to subtracting U.
ULS_LOSS = 1e5

#: A misfit up to this share of y's standard deviation looks like printed rounding.
PRINTED_MISFIT = 0.01

#: Rounding in X excuses no row that misses the nearest exact relations by more than this share of
#: y's standard deviation. Numbers printed in steps of a quarter of it miss by less.
ROUNDED_MISFIT = 0.125

#: How far a total may be from the sum of its printed parts, relative to its size.
PRINTED_TOTAL = 2e-3

#: A sum that agrees to this many digits is no coincidence, unless the numbers are round.
COMPUTED_TOTAL = 1e-10

#: Parsers and changes of unit miss the nearest float by a few of its last places.
PARSING_ERROR = 8 * EPS

#: V[i, j] and V[j, i] may differ by this much on a unit diagonal, as after an inverse.
ASYMMETRY = 1e-8

#: A V whose entries all stop within this range of digits was printed. With fewer it may as
#: well have been typed; with more, the default tolerance covers the rounding.
PRINTED_DIGITS = (5, 12)

#: No eigenvalue beyond this, on a unit diagonal, is put down to printing unless a negative
#: one shows that V is singular.
PRINTED_EIGENVALUE = 1e-3

#: Printing errors of random sign move an eigenvalue by at most about this many of them.
PRINT_SPREAD = 3.0

#: No eigenvalue beyond the first size is suspected of being the sum of many small errors,
#: and none beyond the second of being rounding at all.
COARSE_EIGENVALUE = (0.05, 0.2)

#: A projector that misses symmetry or idempotence by more was not spoilt by floating point.
#: The normal equations of a quadratic in the calendar year leave about 1e-4.
COMPUTED_ERROR = 2e-3

#: An eigenvalue up to this size that V's own asymmetry or lack of idempotence explains is
#: zero with no warning.
QUIET_EIGENVALUE = 1e-7

#: Eigenvalues up to this size are rounding if the next is WIDE_GAP times larger. What users
#: add to a diagonal on purpose is usually 1e-10 or more.
STRAY_EIGENVALUE = 2e-11
WIDE_GAP = 1e6

#: An entry of a projector that cancelled is left within this factor of EPS.
CANCELLED_ENTRY = 256.0

#: A row of rounding errors has correlations of about the root of their size, far below this.
RESIDUE_CORRELATION = 1e-2

#: A negative eigenvalue down to this size is put down to rounding even where V does
#: not look printed: it is what single precision or a rescaled print leaves.
ROUNDED_EIGENVALUE = 2e-5

#: Eigenvalues are put down to rounding only if the next one is this many times larger.
GAP = 30.0

#: An eigenvalue that is kept, but lies within this factor of `tol`, leaves the rank in doubt.
DOUBT = 10.0

#: A discarded eigenvalue moves V's null space by about its own size; this is the margin.
NULL_SPACE_MARGIN = 8.0

#: A larger discarded eigenvalue is the user's choice of `tol`, and no sign of error in V.
NULL_SPACE_LIMIT = 1e-4

#: A restricted fit contradicts the exact relations if it misses them by this many times the
#: full fit's misfit. Dropping a column that they do not need adds at most a part of it.
MISFIT_GROWTH = 2.0

#: A row that repeats ``x_v`` tells nothing if theta is zero, though rows beside it may
#: tell all. The row keeps this far off, relative to its length, at a cost of its square.
STAND_OFF = 1e-5

#: Residuals that close in on a relation by this factor in one iteration have not settled.
STILL_FALLING = 0.95

#: Vectorised and scalar loops may round a formula's value differently, but no more than this.
SAME_VALUE = 1e-9

#: A row-wise function that works in float32, or iterates until all its rows have converged, changes
#: a value with the other rows by up to this share of the values' spread.
SAME_SPREAD = 1e-5

#: A difference of squares below this share of its terms is worked out another way. The
#: leverages of a design at the edge of collinearity are in error by about as much.
NEAR_ONE = 1e-3

#: A residual below this share of its terms has under ten digits, and is left to a refit.
SMALL_RESIDUAL = 1e-6

#: A unit vector this far from a span is outside it, however rough V's entries are.
PLAIN_ANGLE = 0.1

#: A run may multiply the information by this much, which is also what it loses in accuracy.
RUN_GROWTH = 256.0

#: The recursive residuals' squares may miss `ssr` by this share before the user is told.
RECURSION_DRIFT = 1e-5

#: The accepted chance that the rounding of printed data is taken for a contradiction.
FALSE_CONTRADICTION = 1e-3

#: A gain in deviance below this does not count. It is a thousandth of a standard error.
NEGLIGIBLE_GAIN = 1e-6

#: The data hardly prefer a maximum to one whose llf is lower by this: it is what AIC asks of one
#: parameter, and a likelihood ratio of under 3.
NEARLY_AS_HIGH = 1.0

#: A slow iteration may stop this far below its maximum in llf. A larger gain is another maximum.
DISTINCT_GAIN = 1e-3

#: A system is searched for other maxima if its regressors explain this share of some weighted sum
#: of its residuals. At any other maximum they must explain over half of one, so this has a margin.
WEAKLY_EXPLAINED = 0.25

#: The iteration of a block is on its way to a singular one once the ratio of its eigenvalues to
#: those of a known maximum spans this much. Its cross products then hold few digits.
COLLAPSED = 1e-8

#: A deviance with this curvature is flat: the standard error is a hundred times that of any one
#: coordinate alone, or a hundred times a large change.
FLAT = 1e-4

#: A value moves with a flat direction if it changes by this share of its change in all.
FLAT_SHARE = 1e-2

#: Below this curvature the search is on a ridge, where any gain above the second counts.
RIDGE, RIDGE_GAIN = 1e-2, 1e-14

#: Where V may lose rank at zero, the search stops this far short, and then tries zero itself.
SHORT_OF_ZERO = 3e-8

#: The search for an exchangeable correlation stops this far short of 1, where floating point
#: still holds three digits of the difference.
NEAR_EQUAL = 3e-13

#: A column of a Cholesky factor is zero below this squared length, which the search cannot see.
ZERO_COLUMN = 1e-9

#: A time this close to a whole number of steps lies on one, as a year plus a twelfth does.
ON_STEP = 1e-6

#: V is differenced over this share of a standard error, or of a large change if that is less. The
#: square of it is the derivative's error, and a shorter step would magnify V's rounding.
FORM_STEP = 1e-3

#: The end of a profile interval is sought until it moves by the first share of its distance from
#: the estimate. A deviance that is off by the second moves an end by about a tenth of that share.
PROFILE_GAIN, PROFILE_MISS = 1e-7, 1e-4

#: A family of V holds a matrix that it meets to the first share, which a parameter on its way to
#: a limit needs. It does not if it misses by the second, which is less than one row in 600 does.
SAME_COVARIANCE, OTHER_COVARIANCE = 1e-5, 1e-3

#: A covariate of the variances whose logarithms span no more than this is constant.
CONSTANT_COVARIATE = 1e-12

#: In the estimation of V, a column at this angle from a span is outside it.
OUTSIDE_SPAN = 1e-7


def zero_variance(order: int, eps: float = EPS) -> float:
    """Return the default `tol` for a block of V whose type has the machine epsilon `eps`.

    In double precision the factorization's own error, which grows with the order,
    is the larger part. In single precision it is the entries' rounding, whose norm
    grows with the root of the order.
    """
    return max(1e-13, 32 * order * EPS, entry_noise(order, eps))


def entry_noise(order: int, eps: float = EPS) -> float:
    """Return the norm of the rounding error in a block with a unit diagonal."""
    return NULL_SPACE_MARGIN * math.sqrt(order) * eps
