/* How far a disturbed state is from rest at the horizon, and the gradient of that. Build and run:
 *
 *     cc -std=c99 -O3 -march=native burgers.c burgers_example.c -lm -o burgers && ./burgers
 *
 * For threads, add -fopenmp and raise problem.threads.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "burgers.h"

int main(void)
{
    const double rest[] = {0.5}; /* u */
    burgers_problem problem = burgers_exported_problem();
    const long cells = problem.cells[0], count = BURGERS_VARIABLES * cells;
    const double volume = problem.spacing[0];
    double *memory = calloc(3 * count + burgers_workspace_size(&problem), sizeof(double));
    if (!memory) return EXIT_FAILURE;
    double *initial = memory, *misfit = initial + count, *gradient = misfit + count,
        *work = gradient + count;
    double cost = 0, parameter_gradient[BURGERS_PARAMETERS + 1];

    for (long i = 0; i < count; i++)
        initial[i] = rest[i / cells] * (1 + 0.1 * sin(6.283185307179586 * i / cells));

    int status = burgers_forward(&problem, BURGERS_AS_VARIABLES, initial, misfit, NULL, work);
    for (long i = 0; i < count; i++) {
        misfit[i] -= rest[i / cells];
        cost += volume / 2 * misfit[i] * misfit[i];
    }
    if (!status)
        status = burgers_backward(&problem, BURGERS_DISCRETE, BURGERS_AS_VARIABLES, volume, misfit,
            BURGERS_AS_VARIABLES, initial, gradient, parameter_gradient, work);

    if (status) {
        fprintf(stderr, "status %d\n", status);
    } else {
        printf("cost %.17g\n", cost);
        for (long i = 0; i < count; i += 1 + count / 10)
            printf("gradient[%ld] %.17g\n", i, gradient[i]);
    }
    free(memory);
    return status;
}
