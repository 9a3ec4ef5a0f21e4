/* Newton's method for mass·(y − start)/dt = F(y), with a banded LU factorisation. See plain_newton.py. */

#include <math.h>
#include <stdint.h>

#define MOST_ITERATIONS 8
/* The iteration ends once the next correction would be below this fraction of each field. */
#define NEGLIGIBLE 1e-14
/* The factorisation is kept while each correction is at most this fraction of the one before. */
#define FAST 1e-2
/* Corrections that stop falling below this fraction of a field are round-off. So is such a residual. */
#define ROUND_OFF 1e-11
#define ALMOST_ZERO 1e-100

/* A compiled `Kernel` with its arguments. A list of them ends with an entry of zeros. */
typedef struct { void (*run)(int64_t, void **); int64_t count; void **arrays; } Loop;

typedef struct {
  int64_t size, width;
  /* These fill `rate` with F, and `band` with its Jacobian. */
  const Loop *rate_loops, *jacobian_loops;
  /* Where each field's unknowns begin, and then `size`; and the row of each unknown in the band matrix. */
  const int64_t *fields, *rows;
  const double *start, *mass, *is_given;
  double *y, *rate, *diagonal, *step, *band;
} Stage;

static void run(const Loop *loop)
{
  for (; loop->run; loop++) loop->run(loop->count, loop->arrays);
}

/* Row i holds the columns from i − width to i + width. On so narrow a band, LAPACK is mostly overhead. */
#define BAND(i, j) s->band[(i) * 2 * s->width + (j) + s->width]

static int64_t band_end(const Stage *s, int64_t i)
{
  return i + s->width < s->size ? i + s->width + 1 : s->size;
}

/* Factorises ∂F/∂y − mass/dt in place, without pivoting. The diagonal then holds the pivots' inverses. */
static void factorise(const Stage *s, double dt)
{
  run(s->jacobian_loops);
  for (int64_t i = 0; i < s->size; i++)
    s->diagonal[i] = BAND(s->rows[i], s->rows[i]) -= s->mass[i] / dt + s->is_given[i];
  for (int64_t k = 0; k < s->size; k++) {
    const int64_t end = band_end(s, k);
    const double inverse = BAND(k, k) = 1 / BAND(k, k), *restrict pivot_row = &BAND(k, 0);
    for (int64_t i = k + 1; i < end; i++) {
      double *restrict row = &BAND(i, 0);
      const double factor = row[k] *= inverse;
      if (factor == 0) continue;
      for (int64_t j = k + 1; j < end; j++) row[j] -= factor * pivot_row[j];
    }
  }
}

static void substitute(const Stage *s, double *x)
{
  for (int64_t i = 0; i < s->size; i++) {
    double sum = x[i];
    for (int64_t j = i > s->width ? i - s->width : 0; j < i; j++) sum -= BAND(i, j) * x[j];
    x[i] = sum;
  }
  for (int64_t i = s->size - 1; i >= 0; i--) {
    double sum = x[i];
    for (int64_t j = band_end(s, i) - 1; j > i; j--) sum -= BAND(i, j) * x[j];
    x[i] = sum * BAND(i, i);
  }
}

/* Adds the step to y. Returns its largest size, as a fraction of the field that it changes. */
static double correct(const Stage *s)
{
  double change = 0;
  for (const int64_t *field = s->fields; *field < s->size; field++) {
    double largest = 0, size = ALMOST_ZERO;
    for (int64_t i = field[0]; i < field[1]; i++) {
      const double step = s->step[s->rows[i]];
      s->y[i] += step;
      if (!isfinite(s->y[i])) return NAN;
      if (fabs(step) > largest) largest = fabs(step);
      if (fabs(s->y[i]) > size) size = fabs(s->y[i]);
    }
    if (largest / size > change) change = largest / size;
  }
  return change;
}

/* Whether each field's residual is round-off. Small corrections alone may only mean a singularity nearby. */
static int is_solved(const Stage *s)
{
  for (const int64_t *field = s->fields; *field < s->size; field++) {
    double residual = 0, terms = 0;
    for (int64_t i = field[0]; i < field[1]; i++) {
      residual += fabs(s->step[s->rows[i]]);
      terms += s->is_given[i] ? 0 : fabs(s->diagonal[i]) * (fabs(s->y[i]) + ALMOST_ZERO);
    }
    if (!(residual <= ROUND_OFF * terms)) return 0;
  }
  return 1;
}

/* Returns the number of iterations, which is negative if they have failed. `rate` is then F at the last y. */
int solve(const Stage *s, double dt)
{
  int is_stale = 1, has_converged = 0;
  double last = INFINITY;
  for (int done = 0;; done++) {
    run(s->rate_loops);
    for (int64_t i = 0; i < s->size; i++)
      s->step[s->rows[i]] = s->is_given[i] ? 0 : s->mass[i] * (s->y[i] - s->start[i]) / dt - s->rate[i];
    if (has_converged) return is_solved(s) ? done : -done;
    if (done == MOST_ITERATIONS) return -done;
    if (is_stale) factorise(s, dt);
    substitute(s, s->step);
    const double change = correct(s), ratio = done ? change / last : 1;
    has_converged = change * ratio < NEGLIGIBLE || (done && change < ROUND_OFF);
    if (!has_converged && !(ratio <= 1 && isfinite(change))) return -done - 1;
    is_stale = done && ratio > FAST;
    last = change;
  }
}
