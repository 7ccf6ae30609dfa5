/* WienerBank._filter_in_torch. */

int tick(int64_t streams, int64_t window,
         const real position[streams][DIM], const real blend[streams][DIM][window][HORIZON],
         const real past[streams][window][DIM],
         real next_past[streams][window][DIM], real next_ahead[streams][HORIZON][DIM]) {
    EACH(s, streams) {
        PUSH(next_past[s], past[s], window, position[s]);
        EACH(d, DIM) {
            real moves[HORIZON] = {0};
            EACH(t, window) {
                const real offset = next_past[s][t][d] - position[s][d];
#pragma omp simd
                EACH(h, HORIZON) moves[h] += offset * blend[s][d][t][h];
            }
            EACH(h, HORIZON) next_ahead[s][h][d] = position[s][d] + moves[h];
        }
    }
    return 0;
}
