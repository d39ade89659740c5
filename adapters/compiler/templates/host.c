/* What Python calls, to run the filter of a stream that is named "hosted". */
#include "hosted.c"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

EXPORTED int host_size(void)
{
    return (int)sizeof(hosted_filter);
}

EXPORTED void host_init(hosted_filter *filter, uint64_t seed)
{
    hosted_init(filter, seed);
}

EXPORTED int host_ask(hosted_filter *filter, double *settings)
{
    return hosted_ask(filter, settings);
}

/* A reading is its settings, its values, each channel's shots or sigma, and the seconds. */
EXPORTED int host_tell(hosted_filter *filter, const double *reading)
{
    const double *value = reading + SETTINGS;
    return take_reading(filter, reading, value, value + CHANNELS, value[2 * CHANNELS]);
}

EXPORTED void host_estimate(const hosted_filter *filter, double *mean, double *sd)
{
    hosted_estimate(filter, mean, sd);
}

/* Runs through readings from the start, asking before each, so that C alone can be timed. */
EXPORTED void host_rehearse(hosted_filter *filter, const double *readings, int count)
{
    double settings[SETTING_SLOTS];
    volatile double kept; /* Or the compiler could drop the design as unused. */
    for (int k = 0; k < count; k++) {
        settings[0] = 0;
        hosted_ask(filter, settings);
        kept = settings[0];
        (void)kept;
        host_tell(filter, readings + k * (SETTINGS + 2 * CHANNELS + 1));
    }
}
