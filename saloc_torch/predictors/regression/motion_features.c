/* MotionFeatures._step_in_torch. */

enum { VELOCITIES = FILTERS - SHAPE };

int tick(int64_t streams, int64_t window, int64_t horizon, int64_t inputs, double quick, double slow,
         const real position[streams][DIM], const real kinematic[streams][horizon][DIM],
         const real spectral[streams][horizon][DIM], const real filters[window][FILTERS], const int64_t leads[3],
         const real shape_frequencies[SHAPE_INPUTS][SHAPE_FEATURES], const real phases[SHAPE_FEATURES],
         const real axis_frequencies[4][AXIS_FEATURES], const real past[streams][window][DIM],
         const real usual_speed[streams][1][1], const real centre[streams][DIM], const real squares[streams][DIM][3],
         const real features[streams][DIM][inputs],
         real next_past[streams][window][DIM], real next_usual_speed[streams][1][1], real next_centre[streams][DIM],
         real next_squares[streams][DIM][3], real next_features[streams][DIM][inputs]) {
    EACH(s, streams) {
        real velocities[DIM][FILTERS], vectors[SHAPE][DIM], shape[2 * SHAPE], gates[SHAPE_FEATURES];
        PUSH(next_past[s], past[s], window, position[s]);
        apply_filters(DIM, FILTERS, window, velocities, filters, next_past[s]);
        EACH(k, SHAPE) EACH(d, DIM) vectors[k][d] = velocities[d][VELOCITIES + k];
        const real present = fmax(length(vectors[3], DIM), SLOW * length(vectors[0], DIM));
        const real speed = lerp(**usual_speed[s], present + (real)TINY, quick);
        **next_usual_speed[s] = speed;
        EACH(k, SHAPE) {
            shape[k] = length(vectors[k], DIM) / speed;
            shape[SHAPE + k] = dot(vectors[0], vectors[k], DIM) / (length(vectors[0], DIM) + SLOW * speed) / speed;
        }
        EACH(m, SHAPE_FEATURES) {
            real phase = phases[m];
            EACH(i, 2 * SHAPE) phase += shape[i] * shape_frequencies[i][m];
            gates[m] = cos(phase);
        }
        const real braking = tanh(BRAKING_GAIN * shape[SHAPE + 1]);

        EACH(d, DIM) {
            const real here = position[s][d], move = spectral[s][leads[2]][d] - here;
            next_centre[s][d] = lerp(centre[s][d], here, slow);
            real state[4] = {next_centre[s][d] - here, vectors[0][d], move, vectors[1][d]}, spreads[3];
            EACH(i, 3) {
                next_squares[s][d][i] = lerp(squares[s][d][i], square(state[i]), quick);
                spreads[i] = sqrt(next_squares[s][d][i] + square(LEAST_SPREAD * speed));
            }
            EACH(i, 4) state[i] /= spreads[i < 3 ? i : 1];

            real *feature = next_features[s][d];
            EACH(k, VELOCITIES) *feature++ = velocities[d][k];
            EACH(k, 3) *feature++ = kinematic[s][leads[k]][d] - here;
            EACH(k, 3) *feature++ = spectral[s][leads[k]][d] - kinematic[s][leads[k]][d];
            *feature++ = braking * move;
            EACH(k, 2) *feature++ = braking * vectors[k][d];
            EACH(k, 3) EACH(m, SHAPE_FEATURES) *feature++ = vectors[k][d] * gates[m];
            EACH(m, AXIS_FEATURES) {
                real phase = 0;
                EACH(i, 4) phase += state[i] * axis_frequencies[i][m];
                *feature++ = sin(phase) * spreads[2];
            }
        }
    }
    return 0;
}
