/* RelativeHedge._weigh_in_torch. */

int tick(int64_t streams, int64_t experts, int64_t horizon, double dt, double share, double trust, double youth,
         const real errors[streams][experts][horizon], const real emphasis[horizon][1],
         const real log_prior[experts][1], const real log_head_start[experts][1],
         const real log_memory[1], const real log_power[1],
         const real losses[streams][experts][1], const real unit[streams][1][1],
         real next_losses[streams][experts][1], real next_unit[streams][1][1],
         real next_probabilities[streams][experts][1]) {
    const real decay = exp(-dt * exp(-*log_memory)), power = trust * exp(*log_power);
    EACH(s, streams) {
        real error[experts], least = INFINITY, *weights = *next_probabilities[s];
        EACH(e, experts) least = fmin(least, error[e] = dot(errors[s][e], *emphasis, horizon) + (real)TINY);
        const real usual = **next_unit[s] = lerp(**unit[s], least, share);
        EACH(e, experts) {
            *next_losses[s][e] = lerp(fmin(error[e], MOST_BEHIND * fmax(least, usual)) / usual, *losses[s][e], decay);
            weights[e] = *log_prior[e] + youth * *log_head_start[e] - power * log(*next_losses[s][e]);
        }
        softmax(weights, experts);
    }
    return 0;
}
