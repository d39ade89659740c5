/* The noise is Gaussian, and its scale is sigma. */

static inline int is_possible(double value, double given)
{
    (void)given;
    return fabs(value) <= $largest;
}

static inline real noise_variance(real mean, real sigma)
{
    (void)mean;
    return sigma * sigma;
}

/* A value, in the formula's terms. */
static inline real as_predicted(real value, real scale)
{
    (void)scale;
    return value;
}

/* The log likelihood is log_peak() less misfit(). The reference is any typical sigma. */
static inline real log_peak(real value, real reference)
{
    (void)value;
    return -log$f(reference * 2.5066282746310002$f); /* sqrt(2 pi) */
}

static inline real misfit(real value, real mean, real sigma, real reference)
{
    const real residual = (value - mean) / sigma;
    return residual * residual / 2 + (sigma == reference ? 0 : log$f(sigma / reference));
}

/* Junk has a Cauchy distribution over all that the prior predicts. */
static inline real log_junk(int channel, real value, real sigma)
{
    const real width = SPAN[channel].half_width > 5 * sigma ? SPAN[channel].half_width : 5 * sigma;
    const real distance = hypot$f(width, value - SPAN[channel].centre);
    return log$f(width / 3.141592653589793$f) - 2 * log$f(distance);
}
