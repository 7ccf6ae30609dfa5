/* Guard._step_in_torch, for ticks on which every reading is plausible. */

int tick(int64_t streams, int64_t dim, double plausible_step,
         const real reading[streams][dim], const real offset[streams][dim], const real position[streams][dim],
         const real velocity[streams][dim], const real usual_step[streams][1],
         real next_position[streams][dim], real next_velocity[streams][dim], real next_usual_step[streams][1],
         real next_excess[streams][1]) {
    EACH(s, streams) {
        EACH(d, dim) {
            next_position[s][d] = reading[s][d] - offset[s][d];
            next_velocity[s][d] = lerp(velocity[s][d], next_position[s][d] - position[s][d], SMOOTHING);
        }
        const real size = distance(next_position[s], position[s], dim);
        *next_usual_step[s] = lerp(*usual_step[s], size, SMOOTHING);
        *next_excess[s] = size - WILD_FACTOR * *usual_step[s];
        if (!(*next_excess[s] <= plausible_step)) return 1;
    }
    return 0;
}
