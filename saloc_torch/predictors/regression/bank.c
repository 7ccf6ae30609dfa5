/* RidgeBank._correct_in_torch. */

int tick(int64_t streams, int64_t waiting, int64_t inputs, int64_t width, int64_t experts, int64_t sampled,
         const real features[streams][DIM][inputs], const real plain[streams][BASES][HORIZON][DIM],
         const int64_t bases[MEMBERS], const real weights[streams][DIM][inputs][OUTPUTS],
         const real unlabelled[streams][waiting][DIM][width], const real forecasts[streams][experts][HORIZON][DIM],
         real next_unlabelled[streams][waiting][DIM][width], real next_forecasts[streams][experts][HORIZON][DIM]) {
    if (width != inputs + BASES * HORIZON || experts != BASES + MEMBERS || OUTPUTS != MEMBERS * HORIZON) return 1;
    EACH(m, MEMBERS) if (bases[m] < 0 || bases[m] >= BASES) return 1;
    EACH(s, streams) {
        real newest[DIM][width];
        memcpy(next_forecasts[s], plain[s], sizeof *plain);
        EACH(d, DIM) {
            real corrections[OUTPUTS] = {0};
            EACH(i, inputs) {
                newest[d][i] = sampled ? features[s][d][i] : 0;
#pragma omp simd
                EACH(o, OUTPUTS) corrections[o] += features[s][d][i] * weights[s][d][i][o];
            }
            EACH(b, BASES) EACH(h, HORIZON) newest[d][inputs + b * HORIZON + h] = plain[s][b][h][d];
            EACH(m, MEMBERS) EACH(h, HORIZON)
                next_forecasts[s][BASES + m][h][d] = plain[s][bases[m]][h][d] + corrections[m * HORIZON + h];
        }
        PUSH(next_unlabelled[s], unlabelled[s], waiting, newest);
    }
    return 0;
}
