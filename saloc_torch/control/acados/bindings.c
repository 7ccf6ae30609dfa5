/* Takes an Iteration's step for each of its rows, on one solver of the wheel's acados. */

#include <math.h>
#include <stdbool.h>
#include <string.h>

#define LEAST_WEIGHT 1e-12 /* acados takes the Cholesky factor of W */
#define CLEARANCE 0.01     /* of a command's range, from which its bounds play no part */

typedef void (*Field)(void *config, void *dims, void *part, int stage, const char *name, void *value);

/* As _Batch in bindings.py. acados' functions come as pointers, so this needs neither its headers nor linking. */
typedef struct Batch {
    long rows, horizon, states, commands, parameters, half_spaces;
    void *capsule, *config, *dims, *inputs, *outputs, *options, *solver;
    Field set_cost, set_constraint, set_output, get_output;
    void (*set_option)(void *config, void *options, const char *name, void *value);
    void (*get_statistic)(void *config, void *solver, const char *name, void *value);
    int (*set_parameters)(void *capsule, int stage, double *values, int count);
    int (*solve)(void *capsule);
    double *state, *nodes, *wanted, *weights, *low, *high, *model, *normals, *bounds, *slacks;
    bool *going;
    double *held;                /* the weights, model and bounds that the solver has; NaN at first */
    const struct Batch *relaxed; /* if there are half-spaces, the same rows on a solver without them */
} Batch;

static void move_plan(const Batch *b, long row, Field move) {
    long width = b->states + b->commands;
    for (int k = 0; k <= b->horizon; k++) {
        long at = row * (b->horizon + 1) + k;
        move(b->config, b->dims, b->outputs, k, "x", b->nodes + at * width);
        if (k < b->horizon) move(b->config, b->dims, b->outputs, k, "u", b->nodes + at * width + b->states);
        if (b->half_spaces) {
            move(b->config, b->dims, b->outputs, k, "sl", b->slacks + 2 * at * b->half_spaces);
            move(b->config, b->dims, b->outputs, k, "su", b->slacks + (2 * at + 1) * b->half_spaces);
        }
    }
}

/* Whether `size` numbers of a row differ from those at `*held`. They then replace those, and `*held` moves past. */
static bool differs(const double *values, long size, long row, double **held) {
    bool changed = memcmp(values + row * size, *held, size * sizeof(double));
    memcpy(*held, values + row * size, size * sizeof(double));
    *held += size;
    return changed;
}

/* Rows and ticks mostly share their weights, model and bounds, and new weights make acados factorise again. */
static void send_problem(const Batch *b, long row) {
    long width = b->states + b->commands, normals = b->half_spaces * b->states, nodes = b->horizon + 1;
    long count = b->parameters + normals + b->half_spaces, commands = b->horizon * b->commands;
    double *held = b->held;
    bool new_weights = differs(b->weights, nodes * width, row, &held);
    bool new_model = differs(b->model, b->parameters, row, &held) || b->half_spaces;
    bool new_bounds = differs(b->low, commands, row, &held);
    new_bounds |= differs(b->high, commands, row, &held);
    double matrix[width * width], values[count + 1];
    memcpy(values, b->model + row * b->parameters, b->parameters * sizeof(double));
    b->set_constraint(b->config, b->dims, b->inputs, 0, "lbx", b->state + row * b->states);
    b->set_constraint(b->config, b->dims, b->inputs, 0, "ubx", b->state + row * b->states);
    for (int k = 0; k <= b->horizon; k++) {
        long at = row * nodes + k, size = k < b->horizon ? width : b->states;
        if (new_weights) {
            memset(matrix, 0, sizeof matrix);
            for (long i = 0; i < size; i++) matrix[i * (size + 1)] = fmax(b->weights[at * width + i], LEAST_WEIGHT);
            b->set_cost(b->config, b->dims, b->inputs, k, "W", matrix);
        }
        b->set_cost(b->config, b->dims, b->inputs, k, "yref", b->wanted + at * width);
        memcpy(values + b->parameters, b->normals + at * normals, normals * sizeof(double));
        memcpy(values + b->parameters + normals, b->bounds + at * b->half_spaces, b->half_spaces * sizeof(double));
        if (new_model) b->set_parameters(b->capsule, k, values, count);
        if (new_bounds && k < b->horizon) {
            long step = (row * b->horizon + k) * b->commands;
            b->set_constraint(b->config, b->dims, b->inputs, k, "lbu", b->low + step);
            b->set_constraint(b->config, b->dims, b->inputs, k, "ubu", b->high + step);
        }
    }
}

static bool is_clear_of_bounds(const Batch *b, long row) {
    for (long k = 0; k < b->horizon; k++) {
        long at = (row * b->horizon + k) * b->commands;
        double *command = b->nodes + (row * (b->horizon + 1) + k) * (b->states + b->commands) + b->states;
        for (long i = 0; i < b->commands; i++) {
            double low = b->low[at + i], high = b->high[at + i], margin = CLEARANCE * (high - low);
            if (!(command[i] > low + margin && command[i] < high - margin)) return false;
        }
    }
    return true;
}

/* Moves the plan on, by an interior-point method that starts from this barrier. */
static bool step(const Batch *b, long row, double barrier, int most_iterations) {
    long size = (b->horizon + 1) * (b->states + b->commands);
    b->set_option(b->config, b->options, "qp_mu0", &barrier);
    b->set_option(b->config, b->options, "qp_iter_max", &most_iterations);
    move_plan(b, row, b->set_output);
    if (b->solve(b->capsule)) return false;
    move_plan(b, row, b->get_output);
    double squares = 0;
    for (long i = row * size; i < (row + 1) * size; i++) squares += b->nodes[i] * b->nodes[i];
    return isfinite(squares);
}

static bool solve_row(const Batch *b, long row) {
    send_problem(b, row);
    /* Most plans touch no bound. With next to no barrier, such a plan takes one iteration in place of four. */
    if (!b->half_spaces && is_clear_of_bounds(b, row)) {
        long size = (b->horizon + 1) * (b->states + b->commands);
        double last[size];
        int iterations;
        memcpy(last, b->nodes + row * size, sizeof last);
        if (!step(b, row, 1e-12, 2)) return false;
        b->get_statistic(b->config, b->solver, "qp_iter", &iterations);
        if (iterations < 2 && is_clear_of_bounds(b, row)) return true;
        memcpy(b->nodes + row * size, last, sizeof last);
    }
    return step(b, row, 1, 50); /* acados' defaults */
}

static bool is_within_half_spaces(const Batch *b, long row) {
    long count = (b->horizon + 1) * b->half_spaces;
    for (long at = row * count; at < (row + 1) * count; at++) {
        double *state = b->nodes + at / b->half_spaces * (b->states + b->commands), sum = 0;
        for (long i = 0; i < b->states; i++) sum += b->normals[at * b->states + i] * state[i];
        if (!(sum >= b->bounds[at])) return false;
    }
    return true;
}

/* Solves the rows from `first` on that are going. Gives the first that fails, or else the number of rows. */
int solve_rows(const Batch *b, int first) {
    long size = (b->horizon + 1) * (b->states + b->commands), slacks = 2 * (b->horizon + 1) * b->half_spaces;
    double last[size];
    for (long row = first; row < b->rows; row++) {
        if (!b->going[row]) continue;
        /* Half-spaces make a solve several times slower. A plan that is made without them, and keeps to them, is the best. */
        if (b->relaxed && is_within_half_spaces(b, row)) {
            memcpy(last, b->nodes + row * size, sizeof last);
            if (!solve_row(b->relaxed, row)) return row;
            memset(b->slacks + row * slacks, 0, slacks * sizeof(double));
            if (is_within_half_spaces(b, row)) continue;
            memcpy(b->nodes + row * size, last, sizeof last);
        }
        if (!solve_row(b, row)) return row;
    }
    return b->rows;
}
