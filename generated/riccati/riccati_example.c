/* The cost, the final states and the gradient, for constant controls. Build and run:
 *
 *     cc -std=c99 -O3 -march=native riccati.c riccati_example.c -lm -o riccati && ./riccati
 */
#include <stdio.h>
#include <stdlib.h>

#include "riccati.h"

int main(void)
{
    const riccati_problem problem = riccati_exported_problem();
    const long first_parameter = RICCATI_CONTROLS * problem.coefficients;
    const long count = first_parameter + RICCATI_PARAMETERS;
    double *memory = malloc((2 * count + riccati_workspace_size(&problem)) * sizeof(double));
    if (!memory) return EXIT_FAILURE;
    double *inputs = memory, *gradient = inputs + count, *work = gradient + count;

    for (long k = 0; k < problem.coefficients; k++)
        inputs[0 * problem.coefficients + k] = 0.1; /* u */

    riccati_run run;
    const riccati_seed cost_alone = {1, NULL, NULL};
    int status = riccati_forward(&problem, inputs, &run, work);
    if (!status)
        status = riccati_backward(&problem, &run, RICCATI_DISCRETE, &cost_alone, gradient, work);

    if (status) {
        fprintf(stderr, "status %d at t = %g\n", status, run.nodes[run.steps] * run.horizon);
    } else {
        printf("cost %.17g\n", run.cost);
        for (long k = 0; k < RICCATI_STATES; k++)
            printf("state[%ld] %.17g\n", k, run.states[run.steps * (RICCATI_STATES + 1) + k]);
        for (long k = 0; k < count; k++) printf("gradient[%ld] %.17g\n", k, gradient[k]);
    }
    free(memory);
    return status;
}
