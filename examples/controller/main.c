/* The closed loop of controller.py, on the solver that it emits. */
#include <math.h>
#include <stdio.h>

#include "crane.h"

enum { STATES = 4, HORIZON = 20, STEPS = 60 };

static crane_workspace workspace;

int main(void)
{
    crane_parameters parameters = {{-3.0, 0.0, 0.0, 0.0}};
    crane_variables variables;
    double fastest = 0;

    crane_init(&workspace);
    for (int step = 0; step < STEPS; step++) {
        int status = crane_solve(&workspace, &parameters, &variables);
        if (status != CRANE_OPTIMAL) {
            fprintf(stderr, "step %d: status %d\n", step, status);
            return 1;
        }
        /* A crane would now apply variables.push[0] and measure. Here it moves just as predicted. */
        for (int i = 0; i < STATES; i++) parameters.now[i] = variables.state[i * (HORIZON + 1) + 1];
        fastest = fmax(fastest, fabs(parameters.now[1]));
    }
    printf("position %.4f after %d steps, fastest %.4f\n", parameters.now[0], STEPS, fastest);
    return 0;
}
