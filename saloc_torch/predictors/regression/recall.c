/* Recall._recall_in_torch. */

int tick(int64_t streams, int64_t window, int64_t moments, int64_t horizon, int64_t members, int64_t experts,
         int64_t corrected, double trust,
         const real position[streams][DIM], const real bank[streams][members][horizon][DIM],
         const real filters[window][VELOCITIES], const real past[streams][window][DIM],
         const real cues[streams][moments][CUE], const real errors[streams][moments][ERROR],
         const real forecasts[streams][experts][horizon][DIM],
         real next_past[streams][window][DIM], real next_cue[streams][CUE],
         real next_forecasts[streams][experts][horizon][DIM]) {
    EACH(s, streams) {
        real distances[moments], correction[ERROR] = {0}, nearest = INFINITY, total = 0;
        PUSH(next_past[s], past[s], window, position[s]);
        apply_filters(DIM, VELOCITIES, window, (void *)next_cue[s], filters, next_past[s]);
        EACH(m, moments) {
            distances[m] = distance(cues[s][m], next_cue[s], CUE) + (real)TINY;
            nearest = distances[m] < nearest ? distances[m] : nearest;
        }
        EACH(m, moments) {
            real weight = 1, nearness = nearest / distances[m];
            EACH(power, SHARPNESS) weight *= nearness > LEAST_NEARNESS ? nearness : (real)LEAST_NEARNESS;
            total += weight;
            EACH(i, ERROR) correction[i] += weight * errors[s][m][i];
        }
        memcpy(next_forecasts[s], bank[s], sizeof *bank);
        EACH(h, horizon) EACH(d, DIM)
            next_forecasts[s][members][h][d] = bank[s][corrected][h][d] + trust * correction[h * DIM + d] / total;
    }
    return 0;
}
