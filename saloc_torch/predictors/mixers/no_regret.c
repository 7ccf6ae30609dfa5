/* NoRegret._score. */

int tick(int64_t streams, int64_t delay, int64_t horizon, int64_t experts, int64_t rivals, int64_t dim,
         const real here[streams][1][1][dim], const real issued[streams][delay][horizon][experts][dim],
         const real weights[streams][experts][horizon], const real probabilities[streams][experts][1],
         const real unit[streams][1][1], const real readings[streams][delay][dim],
         const real played[streams][delay][2][experts], const real regrets[streams][rivals][1],
         const real squares[streams][rivals][1], const real in_use[streams][experts][horizon][dim],
         real next_issued[streams][delay][horizon][experts][dim], real next_errors[streams][experts][horizon],
         real next_readings[streams][delay][dim], real next_played[streams][delay][2][experts],
         real next_regrets[streams][rivals][1], real next_squares[streams][rivals][1],
         real next_bound[streams][1], real next_favour[streams][1][1], real next_leaning[streams][experts][1]) {
    if (rivals != 1 + experts) return 1;
    const int64_t stride = delay / horizon;
    EACH(s, streams) {
        memcpy(next_issued[s], issued[s] + 1, (delay - 1) * sizeof **issued);
        EACH(h, horizon) EACH(e, experts) {
            next_errors[s][e][h] = distance(issued[s][(horizon - 1 - h) * stride][h][e], **here[s], dim);
            memcpy(next_issued[s][delay - 1][h][e], in_use[s][e][h], sizeof *here);
        }

        real last[2][experts], losses[2 + experts], stakes[rivals], total = 0, was_played = 0, most = 0, all = 0;
        EACH(e, experts) last[0][e] = weights[s][e][0], last[1][e] = *probabilities[s][e];
        PUSH(next_readings[s], readings[s], delay, here[s]);
        PUSH(next_played[s], played[s], delay, last);
        const real *mixer = next_played[s][0][0], *favourite = next_played[s][0][1];
        memset(losses, 0, sizeof losses);
        EACH(h, horizon) EACH(d, dim) {
            real misses[experts];
            EACH(e, experts) {
                misses[e] = issued[s][0][h][e][d] - next_readings[s][(h + 1) * stride - 1][d];
                losses[2 + e] += square(misses[e]);
            }
            losses[0] += square(dot(mixer, misses, experts));
            losses[1] += square(dot(favourite, misses, experts));
        }
        EACH(e, experts) if (mixer[e] > 0) was_played = 1;
        EACH(k, rivals) {
            const real regret = (sqrt(losses[0] / horizon) - sqrt(losses[1 + k] / horizon)) * was_played;
            const real sum = *next_regrets[s][k] = fmax(*regrets[s][k] + regret, 0);
            *next_squares[s][k] = *squares[s][k] + square(regret) + (k ? 0 : square(**unit[s]));
            stakes[k] = fmax(sum - (k ? MARGIN : FAVOURITE_MARGIN) * sqrt(delay * *next_squares[s][k]), 0);
            all += *next_squares[s][k];
            if (k) most = fmax(most, *next_squares[s][k]);
        }
        *next_bound[s] = MARGIN * sqrt(delay * most) + sqrt(2 * (1 + MARGIN) * delay * all);
        stakes[0] += FAVOURITE_STAKE * delay * **unit[s] + TINY;
        EACH(k, rivals) total += stakes[k];
        **next_favour[s] = stakes[0] / total;
        EACH(e, experts) *next_leaning[s][e] = stakes[1 + e] / total;
    }
    return 0;
}
