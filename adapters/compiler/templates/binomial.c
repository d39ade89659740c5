/* The noise is binomial. A value counts the successes, and the scale is the number of shots. */

static inline int is_possible(double value, double given)
{
    return value >= 0 && value <= (given > 0 ? given : SHOTS) && value == floor(value);
}

/* Of the share of successes. It is never quite 0, or a certain outcome would seem to say much. */
static inline real noise_variance(real mean, real shots)
{
    const real chance = clip(mean, 0, 1);
    return (chance * (1 - chance) + 0.002$f / shots) / shots;
}

/* A value, in the formula's terms. */
static inline real as_predicted(real value, real scale)
{
    return value / scale;
}

/* The log likelihood is log_peak() less misfit(), which is half the deviance. */
static inline real log_peak(real value, real shots)
{
    if (value <= 0 || value >= shots) return 0;
    return stirling_rest(shots) - stirling_rest(value) - stirling_rest(shots - value);
}

static inline real misfit(real value, real mean, real shots, real reference)
{
    const real chance = clip(mean, PRECISION, 1 - PRECISION);
    const real failures = shots - value;
    real result = 0;
    (void)reference;
    if (value > 0) result -= value * log$f(chance * shots / value);
    if (failures > 0) result -= failures * log$f((1 - chance) * shots / failures);
    return result;
}

/* Junk is any count with equal chance. */
static inline real log_junk(int channel, real value, real shots)
{
    (void)channel;
    (void)value;
    return -log$f(shots + 1);
}
