/* A Bayesian filter for the stream $stream, written by `nextshot compile`.
 *
 * This is the weighted form of the rejection filter (Wiebe, Granade, Kapoor and Svore,
 * arXiv:1511.06458). The belief is one Gaussian. For each reading it is widened by the drift,
 * points that stand for it are weighted by the likelihood, and a Gaussian is fitted to those.
 *
 * The parts are: the experiment, coordinates, Gaussians, the update, the lock, designs, and the
 * public functions. Only the first depends on the config. Every loop has a fixed bound.
 * Do not build it with -ffast-math, which removes the tests that keep NaN out of the belief.
 */
#include "${name}.h"

#include <float.h>
#include <math.h>
#include <string.h>

typedef $real real;
typedef ${name}_belief gaussian;

#define PRECISION $epsilon

enum {
    UNKNOWNS = ${NAME}_UNKNOWNS,
    SETTINGS = ${NAME}_SETTINGS,
    CHANNELS = ${NAME}_CHANNELS,
    SETTING_SLOTS = $setting_slots, /* C has no empty arrays. */
    TARGETS = $targets,
    LINES = $line_count,
    RIVALS = $rivals
};

/* ---- The experiment ------------------------------------------------------------------------ */

/* The belief is over a coordinate z for each unknown, whose prior is a standard normal. */
typedef struct {
    int is_bounded;     /* Its value is centre + scale*erf(z/sqrt(2)), and else centre + scale*z. */
    int is_logarithmic; /* Its value is the exponential of that. */
    int is_periodic;    /* Its value repeats from low to high, and else is reflected at them. */
    real centre, scale, low, high;
    real drift;                    /* The sd of its random walk after one second. */
    real revert_mean, revert_time; /* A pull towards a mean, unless the time is 0. */
} unknown_kind;

typedef struct {
    int is_logarithmic;
    double low, high, step;             /* Of designs. A step of 0 allows any value. */
    double rounding;                    /* A power of ten that makes each step whole, or 0. */
    double least_told, most_told;       /* Of readings. */
    real start, span;                   /* The range, or its logarithm. */
    int first_listed, number_of_listed; /* Its part of LISTED, if it has a list of values. */
} setting_kind;

$tables

$functions

static inline real clip(real x, real low, real high)
{
    return x < low ? low : x > high ? high : x;
}

$noise

/* ---- Coordinates --------------------------------------------------------------------------- */

static inline real value_of(int index, real z)
{
    const unknown_kind *kind = &UNKNOWN[index];
    real value = kind->centre + kind->scale * (kind->is_bounded ? erf$f(z * 0.7071067811865476$f) : z);
    if (kind->is_logarithmic) value = exp$f(value);
    if (kind->is_periodic || (value >= kind->low && value <= kind->high)) return value;
    /* A walk that is reflected at its limits is a free walk, folded. */
    value = value < kind->low ? 2 * kind->low - value : 2 * kind->high - value;
    return clip(value, kind->low, kind->high);
}

static inline void values_of(const real *z, real *values)
{
    for (int i = 0; i < UNKNOWNS; i++) values[i] = value_of(i, z[i]);
}

/* The allowed value of a setting at this share of its range. */
static double setting_at(int index, real share)
{
    const setting_kind *kind = &SETTING[index];
    if (kind->number_of_listed) {
        const int place = (int)(share * (real)kind->number_of_listed);
        return LISTED[kind->first_listed + (place < kind->number_of_listed ? place : place - 1)];
    }
    const real scaled = kind->start + kind->span * share;
    double value = (double)(kind->is_logarithmic ? exp$f(scaled) : scaled);
    if (kind->step > 0) value = kind->low + kind->step * floor((value - kind->low) / kind->step + 0.5);
    /* The third step of 0.1 has to be 0.3, as a limit has it, and not a hair above. */
    if (kind->rounding > 0) value = floor(value * kind->rounding + 0.5) / kind->rounding;
    return value < kind->low ? kind->low : value > kind->high ? kind->high : value;
}

static real share_at(int index, double value)
{
    const setting_kind *kind = &SETTING[index];
    if (kind->number_of_listed) {
        int place = 0;
        while (place + 1 < kind->number_of_listed && LISTED[kind->first_listed + place] < value) place++;
        return ((real)place + 0.5$f) / (real)kind->number_of_listed;
    }
    const real scaled = kind->is_logarithmic ? log$f((real)value) : (real)value;
    return kind->span > 0 ? clip((scaled - kind->start) / kind->span, 0, 1) : 0;
}

/* A random number in [0, 1), by SplitMix64. */
static inline real uniform(uint64_t *state)
{
    uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ (bits >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ (bits >> 27)) * UINT64_C(0x94d049bb133111eb);
    return (real)(uint32_t)(bits >> 40) / 16777216;
}

/* Random numbers depend on the seed and the count alone, so that asking changes nothing. */
static uint64_t random_state(const ${name}_filter *filter, unsigned purpose)
{
    return filter->seed + (3 * filter->health.readings + purpose) * UINT64_C(0xd1342543de82ef95);
}

/* ---- Gaussians ----------------------------------------------------------------------------- */

static real sd_of(const gaussian *belief, int index)
{
    real variance = 0;
    for (int j = 0; j < UNKNOWNS; j++) variance += belief->root[index][j] * belief->root[index][j];
    return sqrt$f(variance);
}

/* Adds a column times its transpose to the covariance, by Givens rotations. The covariance itself
 * is never formed, as that would lose half the digits. The column is used up. */
static void add_spread(gaussian *belief, real *column)
{
    for (int j = 0; j < UNKNOWNS; j++) {
        const real length = sqrt$f(belief->root[j][j] * belief->root[j][j] + column[j] * column[j]);
        if (length <= 0) continue;
        const real cosine = belief->root[j][j] / length;
        const real sine = column[j] / length;
        belief->root[j][j] = length;
        for (int i = j + 1; i < UNKNOWNS; i++) {
            const real old = belief->root[i][j];
            belief->root[i][j] = cosine * old + sine * column[i];
            column[i] = cosine * column[i] - sine * old;
        }
    }
}

static void widen(gaussian *belief, int index, real sd)
{
    real column[UNKNOWNS] = {0};
    column[index] = sd;
    add_spread(belief, column);
}

/* Makes `belief` the Gaussian with the moments of a mixture, in which `other` has this share. */
static void blend(gaussian *belief, const gaussian *other, real share)
{
    real column[UNKNOWNS];
    for (int i = 0; i < UNKNOWNS; i++)
        for (int j = 0; j < UNKNOWNS; j++) belief->root[i][j] *= sqrt$f(1 - share);
    for (int j = 0; j < UNKNOWNS; j++) {
        for (int i = 0; i < UNKNOWNS; i++) column[i] = sqrt$f(share) * other->root[i][j];
        add_spread(belief, column);
    }
    for (int i = 0; i < UNKNOWNS; i++) {
        const real gap = other->mean[i] - belief->mean[i];
        column[i] = sqrt$f(share * (1 - share)) * gap;
        belief->mean[i] += share * gap;
    }
    add_spread(belief, column);
}

static int is_finite(const gaussian *belief)
{
    real sum = 0;
    for (int i = 0; i < UNKNOWNS; i++) sum += belief->mean[i] + sd_of(belief, i);
    return isfinite(sum);
}

#define WIDEST 1e6$f /* In sds of the prior. It keeps any pause from overflowing. */

/* Lets time pass. Each unknown takes a random walk, or an Ornstein-Uhlenbeck one if it reverts. */
static void diffuse(gaussian *belief, real seconds)
{
    for (int i = 0; i < UNKNOWNS; i++) {
        const unknown_kind *kind = &UNKNOWN[i];
        if (kind->drift <= 0) continue;
        real value = value_of(i, belief->mean[i]);
        real duration = seconds;
        if (kind->revert_time > 0) {
            real keep = exp$f(-seconds / kind->revert_time);
            const real pulled = kind->revert_mean + keep * (value - kind->revert_mean);
            const real scaled = kind->is_logarithmic ? log$f(pulled) : pulled;
            if (kind->is_logarithmic) keep *= value / pulled;
            for (int j = 0; j < UNKNOWNS; j++) belief->root[i][j] *= keep;
            belief->mean[i] = (scaled - kind->centre) / kind->scale;
            duration = -expm1$f(-2 * seconds / kind->revert_time) * kind->revert_time / 2;
            value = pulled;
        }
        real sd = clip(kind->drift * sqrt$f(duration), 0, (kind->high - kind->low) / 2);
        if (kind->is_logarithmic) sd = sqrt$f(log1p$f((sd / value) * (sd / value)));
        widen(belief, i, sd / kind->scale < WIDEST ? sd / kind->scale : WIDEST);
    }
}

/* Keeps each sd above the rounding of its value, each value from overflowing, and each mean
 * between its limits. */
static void keep_in_range(gaussian *belief)
{
    for (int i = 0; i < UNKNOWNS; i++) {
        const unknown_kind *kind = &UNKNOWN[i];
        const real rounding = 4 * PRECISION * (1 + fabs$f(belief->mean[i]) + fabs$f(kind->centre / kind->scale));
        if (belief->root[i][i] < rounding) widen(belief, i, rounding);
        const real sd = sd_of(belief, i);
        const real widest = kind->is_periodic ? 1 : kind->is_logarithmic ? 1 + 3 / kind->scale : WIDEST;
        if (sd > widest) {
            for (int j = 0; j <= i; j++) belief->root[i][j] *= 0.99$f * widest / sd;
            /* One that is wider than its period's prior straddles two copies of the same answer. */
            if (kind->is_periodic) belief->mean[i] = fmod$f(belief->mean[i] + sd, (kind->high - kind->low) / kind->scale);
        }
        if (kind->is_logarithmic) belief->mean[i] = clip(belief->mean[i], -6 - 30 / kind->scale, 6 + 30 / kind->scale);
        if (kind->is_bounded || kind->is_periodic) continue;
        const real scaled = kind->centre + kind->scale * belief->mean[i];
        const real unfolded = kind->is_logarithmic ? exp$f(scaled) : scaled;
        if (unfolded >= kind->low && unfolded <= kind->high) continue;
        /* The mirror image of the belief predicts the same readings. */
        const real value = value_of(i, belief->mean[i]);
        belief->mean[i] = ((kind->is_logarithmic ? log$f(value) : value) - kind->centre) / kind->scale;
        for (int j = 0; j < i; j++) belief->root[i][j] = -belief->root[i][j];
        for (int k = i + 1; k < UNKNOWNS; k++) belief->root[k][i] = -belief->root[k][i];
    }
}

/* ---- The update ----------------------------------------------------------------------------
 *
 * One value depends on the unknowns mostly along one direction. The points lie on a few parallel
 * lines in that direction, evenly spaced and close enough to resolve the likelihood. The lines
 * are placed by a rule that has a Gaussian's moments up to the fifth, so a reading leaves alone
 * the directions that it does not see. A reading that is too sharp for the finest spacing is
 * tempered: it is taken in as several powers of its likelihood, with a refit after each.
 */

#define REACH 6.4$f    /* Of a line, in sds. The variance beyond it is below one part in 1e9. */
#define SHARPEST 16.0$f /* The most by which one step may narrow the belief. */
#define NUDGE $nudge /* The step of a finite difference, in sds. */

/* One channel's part of a reading. */
typedef struct {
    const real *settings;
    int channel;
    real value;
    real given;     /* The shots or the sigma that came with it, or 0 for the config's. */
    real reference; /* The sd of its noise at the belief's mean. */
} datum;

/* The weighted sums of 1, the points and their products, in the frame of the lines. */
typedef struct {
    real total, first[UNKNOWNS], second[UNKNOWNS][UNKNOWNS];
    real roughness;  /* By how much the odd and the even points disagree, as a share. */
    real unevenness; /* The mean square of the lines' weights over their prior weights. */
} moments;

/* How far the log likelihood lies below log_peak(). A formula that is undefined fits nothing. */
static inline real misfit_at(const datum *seen, const real *values)
{
    const real mean = predict(seen->channel, seen->settings, values);
    const real scale = noise_scale(seen->channel, seen->settings, values, mean, seen->given);
    const real result = misfit(seen->value, mean, scale, seen->reference);
    return isfinite(mean) && isfinite(result) ? result : 1e30$f;
}

/* Writes the direction in which the prediction changes fastest, in the belief's own sds, and
 * returns that slope over the noise. It looks in three places, as one may be the top of a fringe. */
static real steepest_direction(const gaussian *belief, const datum *seen, real *direction)
{
    static const real PLACES[3] = {-1.13$f, 0.17$f, 0.89$f};
    real steepest = 0;
    for (int j = 0; j < UNKNOWNS; j++) direction[j] = 0;
    for (int place = 0; place < 3; place++) {
        real z[UNKNOWNS], values[UNKNOWNS], slopes[UNKNOWNS];
        for (int i = 0; i < UNKNOWNS; i++) {
            z[i] = belief->mean[i];
            for (int j = 0; j <= i; j++) z[i] += belief->root[i][j] * PLACES[(place + j) % 3];
        }
        values_of(z, values);
        const real mean = predict(seen->channel, seen->settings, values);
        const real scale = noise_scale(seen->channel, seen->settings, values, mean, seen->given);
        const real noise = sqrt$f(noise_variance(mean, scale));
        real squares = 0;
        real agreement = 0;
        for (int j = 0; j < UNKNOWNS; j++) {
            for (int i = 0; i < UNKNOWNS; i++) values[i] = value_of(i, z[i] + NUDGE * belief->root[i][j]);
            slopes[j] = (predict(seen->channel, seen->settings, values) - mean) / (NUDGE * noise);
            squares += slopes[j] * slopes[j];
            agreement += slopes[j] * direction[j];
        }
        if (!isfinite(squares)) continue;
        for (int j = 0; j < UNKNOWNS; j++) direction[j] += agreement < 0 ? -slopes[j] : slopes[j];
        if (squares > steepest) steepest = squares;
    }
    return sqrt$f(steepest);
}

/* Writes another root of the covariance, whose first column lies along the direction.
 * It is a Householder reflection. The direction is used up. */
static void turn_towards(const gaussian *belief, real *direction, real frame[UNKNOWNS][UNKNOWNS])
{
    real squares = 0;
    for (int j = 0; j < UNKNOWNS; j++) squares += direction[j] * direction[j];
    const real length = sqrt$f(squares);
    const real half_square = length * (length + fabs$f(direction[0]));
    direction[0] += direction[0] < 0 ? -length : length;
    for (int i = 0; i < UNKNOWNS; i++) {
        real overlap = 0;
        for (int j = 0; j < UNKNOWNS; j++) overlap += belief->root[i][j] * direction[j];
        overlap = half_square > 1e-20$f ? overlap / half_square : 0;
        for (int j = 0; j < UNKNOWNS; j++) frame[i][j] = belief->root[i][j] - overlap * direction[j];
    }
}

/* Weighs the points by this power of the likelihood. */
static void weigh(const real *mean, real frame[UNKNOWNS][UNKNOWNS], const datum *seen, real power,
                  real spacing, moments *sums)
{
    const int half = (int)(REACH / spacing + 0.5$f);
    memset(sums, 0, sizeof *sums);
    for (int line = 0; line < LINES; line++) {
        const real *across = LINE[line].across;
        real origin[UNKNOWNS], values[UNKNOWNS];
        real mass = 0, first = 0, second = 0, alternating = 0;
        for (int i = 0; i < UNKNOWNS; i++) {
            origin[i] = mean[i];
            for (int j = 1; j < UNKNOWNS; j++) origin[i] += frame[i][j] * across[j];
        }
        for (int point = -half; point <= half; point++) {
            const real x = (real)point * spacing;
            for (int i = 0; i < UNKNOWNS; i++) values[i] = value_of(i, origin[i] + frame[i][0] * x);
            const real log_weight = -power * misfit_at(seen, values) - x * x / 2;
            const real weight = log_weight > -60 ? exp$f(log_weight) : 0;
            mass += weight;
            first += weight * x;
            second += weight * x * x;
            alternating = weight - alternating;
        }
        const real share = LINE[line].weight * spacing * 0.3989422804014327$f; /* 1/sqrt(2 pi) */
        sums->total += share * mass;
        sums->first[0] += share * first;
        sums->second[0][0] += share * second;
        for (int i = 1; i < UNKNOWNS; i++) {
            sums->first[i] += share * mass * across[i];
            sums->second[i][0] += share * first * across[i];
            for (int j = 1; j <= i; j++) sums->second[i][j] += share * mass * across[i] * across[j];
        }
        sums->roughness += share * fabs$f(alternating);
        sums->unevenness += (share * mass) * (share * mass) / LINE[line].weight;
    }
    sums->roughness = sums->total > 0 ? sums->roughness / sums->total : 1;
    sums->unevenness = sums->total > 1e-15$f ? sums->unevenness / sums->total / sums->total : 1;
}

/* Makes the belief the Gaussian with these moments. Returns whether that changed it much. */
static int refit(gaussian *belief, real frame[UNKNOWNS][UNKNOWNS], const moments *sums, real spacing)
{
    real shift[UNKNOWNS], factor[UNKNOWNS][UNKNOWNS], column[UNKNOWNS];
    real volume = 1;
    real distance = 0;
    for (int i = 0; i < UNKNOWNS; i++) {
        shift[i] = sums->first[i] / sums->total;
        for (int j = 0; j <= i; j++) { /* This is Cholesky's factorisation of the covariance. */
            real rest = sums->second[i][j] / sums->total - shift[i] * shift[j];
            for (int k = 0; k < j; k++) rest -= factor[i][k] * factor[j][k];
            /* The points cannot show a width that is much below their own spacing. */
            const real least = i == 0 ? spacing / 2 : spacing / 4;
            factor[i][j] = j < i ? rest / factor[j][j] : rest > least * least ? sqrt$f(rest) : least;
        }
        volume *= factor[i][i];
        distance += shift[i] * shift[i];
    }
    memset(belief->root, 0, sizeof belief->root);
    for (int j = 0; j < UNKNOWNS; j++) {
        for (int i = 0; i < UNKNOWNS; i++) {
            belief->mean[i] += frame[i][j] * shift[j];
            column[i] = 0;
            for (int k = j; k < UNKNOWNS; k++) column[i] += frame[i][k] * factor[k][j];
        }
        add_spread(belief, column);
    }
    return volume < 0.7$f || distance > 0.25$f;
}

/* Bayes' rule for one value. Returns its log evidence less log_peak(), or gives up and returns
 * minus infinity once that is sure to be below `hopeless`. */
static real condition(gaussian *belief, const datum *seen, real hopeless)
{
    enum { MOST_STEPS = 16, MOST_RETRIES = 2 };
    real left = 1;
    real log_evidence = 0;
    for (int step = 1;; step++) {
        real direction[UNKNOWNS], frame[UNKNOWNS][UNKNOWNS], old_mean[UNKNOWNS], spacing;
        real slope = steepest_direction(belief, seen, direction);
        real power = left;
        moments sums;
        turn_towards(belief, direction, frame);
        for (int retry = 0;; retry++) {
            if (power * slope * slope > SHARPEST * SHARPEST) power = (SHARPEST / slope) * (SHARPEST / slope);
            spacing = 0.8$f / sqrt$f(1 + 0.7$f * power * slope * slope);
            weigh(belief->mean, frame, seen, power, spacing, &sums);
            const int is_rough = sums.roughness > 0.1$f;
            const int is_uneven = sums.unevenness > 2;
            if (retry == MOST_RETRIES || !(is_rough || is_uneven)) break;
            if (is_rough) slope = 3 * slope + 2;
            if (is_uneven) power /= 4;
        }
        if (!(sums.total > 0)) return -(real)INFINITY;
        const real log_total = log$f(sums.total);
        if (log_evidence + log_total < hopeless) return -(real)INFINITY;
        memcpy(old_mean, belief->mean, sizeof old_mean);
        const int has_changed = refit(belief, frame, &sums, spacing);
        if (power >= left) return log_evidence + log_total;
        /* A sharp reading that fits in several places does not narrow a Gaussian. More steps would
         * pick one place by chance, so it counts as a reading with more noise. */
        if (!has_changed || step == MOST_STEPS) {
            /* The points can average the whole likelihood over fringes, but may miss narrow peaks. */
            const real as_noisier = log_total + log$f(power / left) / 2;
            weigh(old_mean, frame, seen, left, spacing, &sums);
            return log_evidence + fmax$f(as_noisier, log$f(sums.total));
        }
        log_evidence += log_total;
        left -= power;
    }
}

/* ---- The lock ------------------------------------------------------------------------------
 *
 * A Gaussian that has settled in the wrong place does not find its way back. So a few rivals, each
 * with one unknown moved, keep score against it by Page's cumulative sum of log likelihood ratios.
 * A rival that falls behind is drawn afresh. One more score is for readings that fit some rival or
 * other, or nothing at all. When a score passes the threshold, the belief is widened to search.
 */

#define SUSPICIOUS 4.0$f /* A score above which more designs are checks. */
#define MOST_GAIN 4.0$f  /* Of a score from one reading, so that no lone glitch breaks the lock. */

static real highest_score(const ${name}_filter *filter)
{
    real highest = filter->pooled_score;
    for (int k = 0; k < RIVALS; k++)
        if (filter->rival_score[k] > highest) highest = filter->rival_score[k];
    return highest;
}

/* Moves one unknown by anything from 3 sds of the belief to 3 of the prior. */
static void draw_rival(${name}_filter *filter, int rival, uint64_t *random)
{
    const int index = (int)(uniform(random) * UNKNOWNS) % UNKNOWNS;
    const real sd = sd_of(&filter->belief, index);
    const real log_range = sd < 0.25$f ? -log$f(sd) : 1.4$f;
    const real distance = 3 * sd * exp$f(log_range * uniform(random));
    filter->rival_unknown[rival] = index;
    filter->rival_place[rival] = filter->belief.mean[index] + (uniform(random) < 0.5$f ? distance : -distance);
    filter->rival_score[rival] = 0;
}

static void rival_values(const ${name}_filter *filter, int rival, const real *at_mean, real *values)
{
    const int index = filter->rival_unknown[rival];
    for (int i = 0; i < UNKNOWNS; i++) values[i] = i == index ? value_of(i, filter->rival_place[rival]) : at_mean[i];
}

static void drop_anchor(${name}_filter *filter)
{
    for (int i = 0; i < UNKNOWNS; i++) {
        filter->anchor[i] = filter->belief.mean[i];
        filter->anchor_sd[i] = sd_of(&filter->belief, i);
    }
}

/* Widens the belief about where it was last sound. Searches that fail are wider in turn. */
static void restart(${name}_filter *filter)
{
    static const real WIDTHS[3] = {1, 3, 9}; /* Of an unknown that drifts, in sds of its prior. */
    const int level = filter->failed_searches % 3;
    gaussian wide;
    memset(&wide, 0, sizeof wide);
    for (int i = 0; i < UNKNOWNS; i++) {
        const real sd = filter->anchor_sd[i];
        const real first_sd = sd_of(&START, i);
        const real wanted = (real)(8 << 3 * level) * (sd > first_sd ? sd : first_sd);
        if (UNKNOWN[i].drift > 0) {
            wide.root[i][i] = clip(wanted, 0, WIDTHS[level] * (sd > 1 ? sd : 1));
            wide.mean[i] = filter->anchor[i];
        } else { /* At its widest, this is the prior. */
            wide.root[i][i] = level == 2 ? 1 : clip(wanted, 0, 1);
            wide.mean[i] = filter->anchor[i] * (1 - wide.root[i][i] * wide.root[i][i]);
        }
    }
    keep_in_range(&wide);
    filter->belief = wide;
    filter->lock_age = 0;
    filter->failed_searches = level + 1;
    filter->health.restarts++;
    filter->pooled_score = 0;
    for (int k = 0; k < RIVALS; k++) filter->rival_score[k] = 0;
}

/* Adds a reading's log likelihood ratios to the scores, and acts on them. */
static void judge_lock(${name}_filter *filter, const real *rival_gains, real pooled_gain)
{
    enum { SOUND_AGE = 100 };
    uint64_t random = random_state(filter, 0);
    for (int k = 0; k < RIVALS; k++) filter->rival_score[k] += clip(rival_gains[k], -1000, MOST_GAIN);
    filter->pooled_score = clip(filter->pooled_score + clip(pooled_gain, -1000, MOST_GAIN), 0, 1000);
    /* The threshold grows with the lock's age, so that false alarms stay rare in any length of run. */
    const real threshold = 6 + log$f((real)++filter->lock_age + SOUND_AGE);
    const real score = highest_score(filter);
    if (score > threshold) {
        restart(filter);
    } else if (score < SUSPICIOUS && filter->lock_age >= SOUND_AGE) {
        filter->failed_searches = 0;
    }
    if (score < SUSPICIOUS && !filter->failed_searches) drop_anchor(filter);
    /* After a restart, the doubt stays at 1 until the new lock has lasted. */
    const real doubt = clip((score - SUSPICIOUS) / (threshold - SUSPICIOUS), 0, 1);
    filter->health.doubt = filter->failed_searches ? 1.0 : (double)doubt;
    for (int k = 0; k < RIVALS; k++)
        if (filter->rival_score[k] <= 0) draw_rival(filter, k, &random);
}

/* ---- Designs -------------------------------------------------------------------------------
 *
 * A design is the best of a few candidates: the recent designs, moves of any size from the best so
 * far, and fresh draws. Its worth comes from a regression of the prediction on the unknowns, over
 * points along each axis of the belief. Most designs narrow the targets most for their cost. The
 * others are checks, which are placed where the rivals differ most from the belief.
 */

#define CAUTION 1.6$f /* Designs are for a belief so many times as wide, or they would lose lock. */

enum { AXIS_POINTS = 4 };

/* With the centre, these are the five-point Gauss-Hermite rule. */
static const real AXIS_PLACE[AXIS_POINTS] = {-2.85697001$f, -1.35562618$f, 1.35562618$f, 2.85697001$f};
static const real AXIS_WEIGHT[AXIS_POINTS] = {0.01125741$f, 0.22207592$f, 0.22207592$f, 0.01125741$f};

/* The values of the unknowns at which every candidate is tried. */
typedef struct {
    int is_check;
    real centre[UNKNOWNS];
    real on_axis[UNKNOWNS][AXIS_POINTS][UNKNOWNS];
    real nudged[UNKNOWNS][UNKNOWNS];
    real rivals[RIVALS][UNKNOWNS];
    real aim[TARGETS][UNKNOWNS]; /* The unit vector along which each target changes. */
} stencil;

static int is_check_due(const ${name}_filter *filter)
{
    /* Multiples of the golden ratio spread the checks evenly, in no repeating pattern. */
    const uint32_t turn = (uint32_t)(filter->lock_age + 1) * UINT32_C(2654435769);
    const real share = CHECK_SHARE > 0 && highest_score(filter) > SUSPICIOUS ? 0.5$f : CHECK_SHARE;
    return (real)turn < share * 4294967296.0$f;
}

static void lay_stencil(const ${name}_filter *filter, stencil *points)
{
    const gaussian *belief = &filter->belief;
    points->is_check = is_check_due(filter);
    values_of(belief->mean, points->centre);
    for (int j = 0; j < UNKNOWNS; j++) {
        real below[TARGETS], above[TARGETS];
        for (int i = 0; i < UNKNOWNS; i++) {
            const real sd = CAUTION * belief->root[i][j];
            for (int p = 0; p < AXIS_POINTS; p++)
                points->on_axis[j][p][i] = value_of(i, belief->mean[i] + sd * AXIS_PLACE[p]);
            points->nudged[j][i] = value_of(i, belief->mean[i] + sd * NUDGE);
        }
        targets_of(points->on_axis[j][1], below);
        targets_of(points->on_axis[j][2], above);
        for (int t = 0; t < TARGETS; t++) points->aim[t][j] = above[t] - below[t];
    }
    for (int t = 0; t < TARGETS; t++) {
        real length = 0;
        for (int j = 0; j < UNKNOWNS; j++) length = hypot$f(length, points->aim[t][j]);
        for (int j = 0; j < UNKNOWNS; j++)
            points->aim[t][j] = length > 0 && isfinite(length) ? points->aim[t][j] / length : 0;
    }
    for (int k = 0; k < RIVALS; k++) rival_values(filter, k, points->centre, points->rivals[k]);
}

static real worth_on_channel(const stencil *points, int channel, const real *settings)
{
    const real FOR_THE_REST = 0.02$f; /* What the unknowns are worth that are not targets. */
    const real centre = predict(channel, settings, points->centre);
    const real scale = noise_scale(channel, settings, points->centre, centre, 0);
    const real central_noise = noise_variance(centre, scale);
    real slopes[UNKNOWNS];
    real mean = centre;
    real noise = central_noise;
    real spread = 0;
    real explained = 0;
    for (int j = 0; j < UNKNOWNS; j++) {
        real bias = 0, slope = 0, squares = 0;
        for (int p = 0; p < AXIS_POINTS; p++) {
            const real change = predict(channel, settings, points->on_axis[j][p]) - centre;
            bias += AXIS_WEIGHT[p] * change;
            slope += AXIS_WEIGHT[p] * change * AXIS_PLACE[p];
            squares += AXIS_WEIGHT[p] * change * change;
            noise += AXIS_WEIGHT[p] * (noise_variance(centre + change, scale) - central_noise) / UNKNOWNS;
        }
        /* Fine fringes can look like a slope on so few points, but then the tangent disagrees. */
        const real tangent = (predict(channel, settings, points->nudged[j]) - centre) / NUDGE;
        const real excess = fabs$f(tangent - slope) - 3 * fabs$f(slope);
        if (excess > 0 && !points->is_check) spread += excess * excess;
        if (excess > 0 && points->is_check) spread += tangent * tangent;
        slopes[j] = slope * tangent < 0 ? 0 : fabs$f(tangent) < fabs$f(slope) ? tangent : slope;
        mean += bias;
        spread += squares - bias * bias;
        explained += slopes[j] * slopes[j];
    }
    const real variance = noise + spread;
    real worth = 0;
    if (points->is_check) {
        for (int k = 0; k < RIVALS; k++) {
            const real gap = predict(channel, settings, points->rivals[k]) - mean;
            /* A gap of several sds is proof enough, so no one rival decides the design. */
            if (isfinite(gap)) worth += gap * gap / (variance + gap * gap / 8);
        }
        return worth;
    }
    for (int t = 0; t < TARGETS; t++) {
        real covariance = 0;
        for (int j = 0; j < UNKNOWNS; j++) covariance += points->aim[t][j] * slopes[j];
        /* This is the logarithm of the factor by which the target's variance falls. */
        worth -= log$f(clip(1 - covariance * covariance / variance, PRECISION, 1));
    }
    return worth + FOR_THE_REST * explained / variance;
}

/* The best candidate so far. */
typedef struct {
    real worth;
    real shares[SETTING_SLOTS];
    double settings[SETTING_SLOTS];
} choice;

static void consider(const stencil *points, const real *shares, choice *best)
{
    double settings[SETTING_SLOTS] = {0};
    real rounded[SETTING_SLOTS] = {0};
    real worth = 0;
    for (int i = 0; i < SETTINGS; i++) {
        settings[i] = setting_at(i, shares[i]);
        rounded[i] = (real)settings[i];
    }
    if (!is_allowed(settings)) return;
    for (int channel = 0; channel < CHANNELS; channel++) worth += worth_on_channel(points, channel, rounded);
    worth /= cost_of(rounded);
    if (!(worth > best->worth)) return;
    best->worth = worth;
    memcpy(best->shares, shares, sizeof best->shares);
    memcpy(best->settings, settings, sizeof settings);
}

/* Each setting is drawn afresh, moved by a step of any size, or kept. */
static void vary(const real *from, real *shares, uint64_t *random)
{
    const real LOG_FINEST = -8; /* Of a step, as a share of the range. */
    for (int i = 0; i < SETTINGS; i++) {
        const real kind = uniform(random);
        const real size = uniform(random);
        if (kind < 0.25$f) {
            shares[i] = size;
        } else if (kind < 0.3$f) { /* The short delays that a wide belief needs are a sliver of a range. */
            shares[i] = exp$f(LOG_FINEST * size);
        } else if (kind < 0.8$f || SETTINGS == 1) {
            const real step = exp$f(LOG_FINEST * size) / 4;
            shares[i] = clip(from[i] + (uniform(random) < 0.5$f ? step : -step), 0, 1);
        } else {
            shares[i] = from[i];
        }
    }
}

/* ---- The public functions ------------------------------------------------------------------ */

void ${name}_init(${name}_filter *filter, uint64_t seed)
{
    memset(filter, 0, sizeof *filter);
    filter->health.fit = 1;
    filter->seed = seed;
    filter->belief = START;
    drop_anchor(filter);
    for (int k = 0; k < 3; k++) memcpy(filter->recent[k], FALLBACK, sizeof FALLBACK);
    for (int k = 0; k < RIVALS; k++) draw_rival(filter, k, &seed);
}

int ${name}_ask(${name}_filter *filter, double *settings)
{
    enum { YOUNG = 8, USUAL = 4 + 6 * SETTINGS };
    /* A young belief changes fast, so the recent designs are a poor guide. */
    const int candidates = filter->lock_age < YOUNG ? 8 * USUAL : USUAL;
    uint64_t random = random_state(filter, 1);
    real shares[SETTING_SLOTS] = {0};
    stencil points;
    choice best;
    lay_stencil(filter, &points);
    best.worth = -1;
    memcpy(best.settings, FALLBACK, sizeof FALLBACK);
    for (int i = 0; i < SETTING_SLOTS; i++) best.shares[i] = share_at(i, FALLBACK[i]);
    for (int k = 0; k < 2 + points.is_check; k++) {
        for (int i = 0; i < SETTINGS; i++) shares[i] = share_at(i, filter->recent[k][i]);
        consider(&points, shares, &best);
    }
    for (int k = 0; k < candidates; k++) {
        vary(best.shares, shares, &random);
        consider(&points, shares, &best);
    }
    for (int i = 0; i < SETTINGS; i++) settings[i] = best.settings[i];
    return ${NAME}_OK;
}

/* Averages the squared residual over its variance, at a point of the updated belief. Such a point
 * is as far from the reading as the truth is, so the mean is 1 if the config is right. */
static void note_fit(${name}_filter *filter, const datum *seen)
{
    enum { SETTLING = 20, MEMORY = 200, LARGEST = 12 };
    uint64_t random = random_state(filter, 2);
    real z[UNKNOWNS], values[UNKNOWNS];
    if (filter->lock_age < SETTLING) return;
    memcpy(z, filter->belief.mean, sizeof z);
    for (int j = 0; j < UNKNOWNS; j++) {
        const real sign = uniform(&random) < 0.5$f ? 1 : -1;
        for (int i = j; i < UNKNOWNS; i++) z[i] += sign * filter->belief.root[i][j];
    }
    values_of(z, values);
    const real mean = predict(seen->channel, seen->settings, values);
    const real scale = noise_scale(seen->channel, seen->settings, values, mean, seen->given);
    const real residual = as_predicted(seen->value, scale) - mean;
    const real square = residual * residual / noise_variance(mean, scale);
    filter->health.fit += ((double)(square < LARGEST ? square : LARGEST) - filter->health.fit) / MEMORY;
}

/* Takes in one value, and adds to the log likelihood ratios of the rivals and of junk. */
static void take_value(${name}_filter *filter, datum *seen, real *rival_gains, real *junk_gain)
{
    real at_mean[UNKNOWNS], values[UNKNOWNS];
    gaussian updated = filter->belief;
    values_of(updated.mean, at_mean);
    const real mean = predict(seen->channel, seen->settings, at_mean);
    seen->reference = noise_scale(seen->channel, seen->settings, at_mean, mean, seen->given);
    if (!(seen->reference > 0 && isfinite(seen->reference))) seen->reference = 1;

    /* All of these are logarithms of densities, less that of the likelihood's peak. */
    const real peak = log_peak(seen->value, seen->reference);
    const real junk = log_junk(seen->channel, seen->value, seen->reference) - peak;
    const real as_junk = junk + log$f(JUNK_SHARE);
    real as_real = condition(&updated, seen, as_junk - 10) + log1p$f(-JUNK_SHARE);
    if (!is_finite(&updated) || !isfinite(as_real)) as_real = -(real)INFINITY;
    const real lesser = exp$f(-fabs$f(as_real - as_junk));
    const real either = (as_real > as_junk ? as_real : as_junk) + log1p$f(lesser);

    for (int k = 0; k < RIVALS; k++) {
        rival_values(filter, k, at_mean, values);
        const real fit = -misfit_at(seen, values);
        rival_gains[k] += (fit > as_junk ? fit : as_junk) - either;
    }
    *junk_gain += junk - either;
    filter->health.log_evidence += (double)(peak + either);
    filter->health.outliers += as_real < as_junk;
    if (IS_JUNK_EXPECTED && isfinite(as_real)) {
        blend(&updated, &filter->belief, exp$f(as_junk - either));
        filter->belief = updated;
    } else if (as_real >= as_junk) {
        filter->belief = updated;
    }
    keep_in_range(&filter->belief);
    if (as_real >= as_junk) note_fit(filter, seen);
}

/* As the public function, with each channel's own shots or sigma if `given` is not null. */
static int take_reading(${name}_filter *filter, const double *settings, const double *value,
                        const double *given, double seconds)
{
    real rounded[SETTING_SLOTS] = {0};
    real rival_gains[RIVALS] = {0};
    real junk_gain = 0;
    /* These tests are written so that NaN fails them. */
    for (int i = 0; i < SETTINGS; i++) {
        if (!(settings[i] >= SETTING[i].least_told && settings[i] <= SETTING[i].most_told)) return ${NAME}_BAD_SETTING;
        rounded[i] = (real)settings[i];
    }
    for (int channel = 0; channel < CHANNELS; channel++)
        if (!is_possible(value[channel], given ? given[channel] : 0)) return ${NAME}_BAD_VALUE;
    if (!(seconds >= 0 && seconds <= DBL_MAX)) return ${NAME}_BAD_SECONDS;

    if (is_check_due(filter)) {
        for (int i = 0; i < SETTINGS; i++) filter->recent[2][i] = settings[i];
    } else {
        memcpy(filter->recent[1], filter->recent[0], sizeof filter->recent[0]);
        for (int i = 0; i < SETTINGS; i++) filter->recent[0][i] = settings[i];
    }
    diffuse(&filter->belief, (real)(seconds < 1e30 ? seconds : 1e30));
    keep_in_range(&filter->belief);
    for (int channel = 0; channel < CHANNELS; channel++) {
        datum seen = {rounded, channel, (real)value[channel], given ? (real)given[channel] : 0, 0};
        take_value(filter, &seen, rival_gains, &junk_gain);
    }
    /* The pool is a mixture: a quarter the belief, an eighth junk, and the rest the rivals. */
    real pooled = 0.25$f + 0.125$f * exp$f(clip(junk_gain, -30, 30));
    for (int k = 0; k < RIVALS; k++) pooled += 0.625$f / RIVALS * exp$f(clip(rival_gains[k], -30, 30));
    filter->health.readings++;
    judge_lock(filter, rival_gains, log$f(pooled));
    return ${NAME}_OK;
}

int ${name}_tell(${name}_filter *filter, const double *settings, const double *value, double seconds)
{
    return take_reading(filter, settings, value, NULL, seconds);
}

void ${name}_estimate(const ${name}_filter *filter, double *mean, double *sd)
{
    enum { HALF = 12 }; /* Points on either side, half an sd apart. */
    for (int i = 0; i < UNKNOWNS; i++) {
        const unknown_kind *kind = &UNKNOWN[i];
        const real width = sd_of(&filter->belief, i);
        const real centre = value_of(i, filter->belief.mean[i]);
        double total = 0, first = 0, second = 0;
        for (int point = -HALF; point <= HALF; point++) {
            const real x = (real)point / 2;
            const double weight = (double)exp$f(-x * x / 2);
            const double offset = (double)(value_of(i, filter->belief.mean[i] + width * x) - centre);
            total += weight;
            first += weight * offset;
            second += weight * offset * offset;
        }
        mean[i] = (double)centre + first / total;
        sd[i] = sqrt(fabs(second / total - (first / total) * (first / total)));
        if (kind->is_periodic) {
            const double period = (double)(kind->high - kind->low);
            mean[i] -= period * floor((mean[i] - (double)kind->low) / period);
        }
    }
}
