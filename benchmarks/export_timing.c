/* Runs an exported rom.c: STEPS STEP SMOOTH [PARAMETER].
 * Prints the least CPU time of a run, with rom_init and the input's evaluation, and the outputs. */
#include "rom.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#ifndef INPUT
#define INPUT(t) {0.05 * (cos(10 * (t)) + cos(5 * (t)))}
#endif

typedef struct {
    double u[ROM_INPUTS];
} inputs;

static rom_t model;

static inputs input(double t) { return (inputs){INPUT(t)}; }

static int run(const double *parameters, int steps, double h, int is_smooth, double *y)
{
    int status = rom_init(&model, parameters, h);
    inputs start = input(0);
    for (int n = 0; n < steps && status == ROM_OK; n++, y += ROM_OUTPUTS) {
        const inputs middle = input((n + 0.5) * h), end = is_smooth ? input((n + 1) * h) : middle;
        status = is_smooth ? rom_step_smooth(&model, start.u, middle.u, end.u, y)
                           : rom_step(&model, middle.u, y);
        start = end;
    }
    return status;
}

int main(int count, char **words)
{
    const int steps = atoi(words[1]), is_smooth = atoi(words[3]);
    const double h = atof(words[2]), parameter = count > 4 ? atof(words[4]) : 0;
    double least = HUGE_VAL, *y = malloc(steps * ROM_OUTPUTS * sizeof *y);
    for (int repeat = 0; repeat < 5 || clock() < CLOCKS_PER_SEC / 10; repeat++) {
        const clock_t before = clock();
        if (run(&parameter, steps, h, is_smooth, y) != ROM_OK)
            return 1;
        least = fmin(least, (double)(clock() - before) / CLOCKS_PER_SEC);
    }
    printf("%g\n", least);
    for (int n = 0; n < steps * ROM_OUTPUTS; n++)
        printf("%.17g\n", y[n]);
    return 0;
}
