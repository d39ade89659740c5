/* A Bayesian filter for the stream $stream, written by `nextshot compile`.
 * To change it, edit the config and compile again.
 *
 *     ${name}_filter filter;
 *     ${name}_init(&filter, seed);
 *     for (;;) {
 *         ${name}_ask(&filter, settings);
 *         ... measure at those settings ...
 *         ${name}_tell(&filter, settings, value, seconds);
 *     }
 *
 * Arrays are in the config's order and units:
 *
$layout
 */
#ifndef ${NAME}_FILTER_INCLUDED
#define ${NAME}_FILTER_INCLUDED

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_SETTINGS $settings
#define ${NAME}_CHANNELS $channels
#define ${NAME}_UNKNOWNS $unknowns

/* What the functions return. After any but the first, the filter is as it was. */
enum {
    ${NAME}_OK = 0,
    ${NAME}_BAD_SETTING = 1, /* It is not a number, or is far outside its range. */
    ${NAME}_BAD_VALUE = 2,   /* It is not a number, or is not a count that could be read. */
    ${NAME}_BAD_SECONDS = 3  /* It is not a number, or is negative. */
};

/* How the filter is doing. Read it as filter.health. */
typedef struct {
    double log_evidence; /* Of all the readings so far. */
    double doubt;        /* From 0 to 1. Do not act on an estimate while this is above 0.5. */
    double fit;          /* Recent squared residuals over their expectation. Above 1.5 is poor. */
    uint64_t readings;   /* Those that were accepted. */
    uint64_t outliers;   /* Values among them that were set aside as junk. */
    uint64_t restarts;   /* The times that the lock was lost, and the belief was widened. */
} ${name}_health;

/* A Gaussian, whose covariance is root times its transpose. The root is lower triangular. */
typedef struct {
    $real mean[$unknowns];
    $real root[$unknowns][$unknowns];
} ${name}_belief;

/* The whole state. It holds no pointer, so it may be copied or stored. Only `health` is public. */
typedef struct {
    ${name}_health health;
    uint64_t seed;
    uint64_t lock_age; /* Readings since the start or the last restart. */
    double recent[3][$setting_slots]; /* The settings of the last two designs, and of the last check. */
    ${name}_belief belief;
    $real anchor[$unknowns]; /* The mean when the lock was last sound. */
    $real anchor_sd[$unknowns];
    $real rival_place[$rivals]; /* Each rival has one unknown somewhere else. */
    $real rival_score[$rivals]; /* Its log likelihood ratio against the belief. */
    $real pooled_score; /* The same for all the rivals and junk together. */
    int32_t rival_unknown[$rivals];
    int32_t failed_searches; /* Restarts since the lock was last sound. */
} ${name}_filter;

/* Starts the filter. The same seed and readings give the same designs and estimates. */
void ${name}_init(${name}_filter *filter, uint64_t seed);

/* Writes the settings to measure at next. They stay the same until a reading is accepted. */
int ${name}_ask(${name}_filter *filter, double *settings);

/* Takes in a reading, which has one value for each channel. The settings need not be a design.
 * `seconds` is the time since the last reading that was accepted. */
int ${name}_tell(${name}_filter *filter, const double *settings, const double *value, double seconds);

/* Writes each unknown's mean and standard deviation, as of the last reading. */
void ${name}_estimate(const ${name}_filter *filter, double *mean, double *sd);

#ifdef __cplusplus
}
#endif

#endif
