/* The noise is Poisson. A value is a count, and the scale is not used. */

static inline int is_possible(double value, double given)
{
    (void)given;
    return value >= 0 && value <= 1e15 && value == floor(value);
}

/* It is never quite 0, or a dark reading would seem to say much. */
static inline real noise_variance(real mean, real scale)
{
    (void)scale;
    return (mean > 0 ? mean : 0) + 0.002$f;
}

/* A value, in the formula's terms. */
static inline real as_predicted(real value, real scale)
{
    (void)scale;
    return value;
}

/* The log likelihood is log_peak() less misfit(), which is half the deviance. */
static inline real log_peak(real value, real reference)
{
    (void)reference;
    return value > 0 ? -stirling_rest(value) : 0;
}

static inline real misfit(real value, real mean, real scale, real reference)
{
    const real rate = mean > PRECISION ? mean : PRECISION;
    (void)scale;
    (void)reference;
    return value > 0 ? rate - value - value * log$f(rate / value) : rate;
}

/* Junk is a count with a heavy tail, on the scale of the most that the prior predicts. */
static inline real log_junk(int channel, real value, real reference)
{
    const real most = clip(SPAN[channel].centre + SPAN[channel].half_width, 1, 1e15$f);
    (void)reference;
    return log$f(most / (value + most) / (value + most + 1));
}
