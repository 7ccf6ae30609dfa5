/* OutlierGate._step_in_torch, for ticks on which every reading is trusted. */

int tick(int64_t streams, int64_t dim, double allowance, double share, double span, double fading,
         const real reading[streams][dim], const real offset[streams][dim], const real position[streams][dim],
         const real velocity[streams][dim], const real usual_step[streams][1], const real peak_step[streams][1],
         real next_position[streams][dim], real next_velocity[streams][dim], real next_usual_step[streams][1],
         real next_peak_step[streams][1], real next_doubts[streams][1]) {
    EACH(s, streams) {
        EACH(d, dim) {
            next_position[s][d] = reading[s][d] - offset[s][d];
            next_velocity[s][d] = lerp(velocity[s][d], (next_position[s][d] - position[s][d]) / span, SMOOTHING);
        }
        const real size = distance(next_position[s], position[s], dim) / span, peak = *peak_step[s] * fading;
        if (!(size <= fmax(USUAL_FACTOR * *usual_step[s] + allowance, PEAK_FACTOR * peak))) return 1;
        *next_usual_step[s] = lerp(*usual_step[s], size, share);
        *next_peak_step[s] = fmax(peak, size);
        *next_doubts[s] = 0;
    }
    return 0;
}
