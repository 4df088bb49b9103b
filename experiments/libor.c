/* The LIBOR benchmark in scalar C, one path at a time: the yardstick for diffmc's speed.
 *
 *   cc -O2 libor.c -lm && ./a.out
 *
 * Prints the microseconds that a path's price takes. The normals are drawn beforehand, which
 * favours this side. Fails unless the path with every normal at 0.3 gives the published value.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { RATES = 80, EXPIRY = 40, TENORS = 5, STRIKES = 3, PATHS = 16384 };

static const int swap_periods[TENORS] = {4, 8, 20, 28, 40};
static const double strikes[STRIKES] = {0.045, 0.05, 0.055};
static const double accrual = 0.25, notional = 100;

typedef struct {
  double forwards[RATES];
  double vols[RATES - 1]; /* entry 0 belongs to whichever rate fixes next */
} Model;

/* Log-Euler steps under the spot measure, one a period. */
static void evolve(const Model *model, const double *normals, double *rates) {
  for (int i = 0; i < RATES; i++) rates[i] = model->forwards[i];
  for (int step = 0; step < EXPIRY; step++) {
    double shock = sqrt(accrual) * normals[step], drift = 0;
    for (int i = step + 1; i < RATES; i++) {
      double vol = model->vols[i - step - 1], scaled = accrual * vol;
      drift += scaled * rates[i] / (1 + accrual * rates[i]);
      rates[i] *= exp(scaled * drift + vol * (shock - scaled / 2));
    }
  }
}

static double discounted_swaptions(const double *rates) {
  double numeraire = 1, bond = 1, annuity = 0, value = 0;
  for (int i = 0; i < EXPIRY; i++) numeraire *= 1 + accrual * rates[i];
  for (int tenor = 0, period = 0; tenor < TENORS; tenor++) {
    for (; period < swap_periods[tenor]; period++) {
      bond /= 1 + accrual * rates[EXPIRY + period];
      annuity += accrual * bond;
    }
    for (int k = 0; k < STRIKES; k++) {
      double swap = 1 - bond - strikes[k] * annuity;
      if (swap > 0) value += swap;
    }
  }
  return notional * value / numeraire;
}

static double path_value(const Model *model, const double *normals) {
  double rates[RATES];
  evolve(model, normals, rates);
  return discounted_swaptions(rates);
}

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec / 1e9;
}

int main(void) {
  static Model model;
  static double normals[PATHS][EXPIRY];
  for (int i = 0; i < RATES; i++) model.forwards[i] = 0.05;
  for (int i = 0; i < RATES - 1; i++) model.vols[i] = 0.2;

  for (int step = 0; step < EXPIRY; step++) normals[0][step] = 0.3;
  if (fabs(path_value(&model, normals[0]) - 224.323) > 1e-3) return EXIT_FAILURE;

  for (int path = 0; path < PATHS; path++)
    for (int step = 0; step < EXPIRY; step++) {
      double radius = sqrt(-2 * log1p(-drand48()));
      normals[path][step] = radius * sin(2 * M_PI * drand48());
    }

  double start = seconds(), total = 0;
  for (int path = 0; path < PATHS; path++) total += path_value(&model, normals[path]);
  printf("%.3f\n", 1e6 * (seconds() - start) / PATHS);
  return isfinite(total) ? EXIT_SUCCESS : EXIT_FAILURE;
}
