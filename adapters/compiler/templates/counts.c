/* This is log(n!) - n log(n) + n for n >= 1, by Stirling's series. The library's lgamma() would
 * lose the digits of a large count, and it writes to a global. */
static inline real stirling_rest(real n)
{
    if (n < 2) return 1;
    const real inverse = 1 / (n * n);
    return log$f(6.283185307179586$f * n) / 2 + (1 - inverse / 30 + inverse * inverse / 105) / (12 * n);
}

