/* A stand-in for a controller. It chooses each shot with the compiled filter, and prints the shots
 * in blocks, one line of JSON each, for controller.py to send to the daemon.
 *
 *     nextshot compile controller.toml -o firmware
 *     cc -O2 -Ifirmware controller.c firmware/qubit.c -lm -o controller
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "qubit.h"

enum { BLOCKS = 4, SHOTS_IN_A_BLOCK = 500 };
static const double SECONDS_A_SHOT = 1e-3;

/* Put your pulse sequence here. This qubit is simulated, and its T1 falls from 120 to 100 us. */
static double shoot(double delay, double seconds)
{
    const double t1 = 120 - 10 * seconds;
    return rand() / (RAND_MAX + 1.0) < 0.03 + 0.9 * exp(-delay / t1);
}

static void print_list(const char *before, const double *numbers)
{
    printf("%s", before);
    for (int i = 0; i < SHOTS_IN_A_BLOCK; i++) printf("%c%.17g", i ? ',' : '[', numbers[i]);
    printf("]");
}

int main(void)
{
    double delays[SHOTS_IN_A_BLOCK], clicks[SHOTS_IN_A_BLOCK], times[SHOTS_IN_A_BLOCK];
    qubit_filter filter;
    qubit_init(&filter, 1);
    for (int block = 0; block < BLOCKS; block++) {
        double t1, sd;
        for (int i = 0; i < SHOTS_IN_A_BLOCK; i++) {
            times[i] = (block * SHOTS_IN_A_BLOCK + i) * SECONDS_A_SHOT;
            qubit_ask(&filter, &delays[i]);
            clicks[i] = shoot(delays[i], times[i]);
            if (qubit_tell(&filter, &delays[i], &clicks[i], SECONDS_A_SHOT) != QUBIT_OK) return 1;
        }
        print_list("{\"delay\":", delays);
        print_list(",\"value\":", clicks);
        print_list(",\"time\":", times);
        qubit_estimate(&filter, &t1, &sd);
        printf(",\"T1\":%g,\"sd\":%g}\n", t1, sd);
        fflush(stdout);
    }
    return 0;
}
