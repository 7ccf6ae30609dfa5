/* IMM.learn, with the noises of ScaledIMM. */

typedef real Vector[3], Matrix[3][3];

/* One mode's filter from its mixed state, which is relative to the reading. Gives −2 log likelihood. */
static real filter(Vector state, Matrix covariance, const Matrix transition, const Matrix process, real size,
                   const Vector doubt, real reading_variance, int sampled) {
    Vector moved = {0};
    Matrix half = {{0}}, spread;
    EACH(i, 3) EACH(j, 3) moved[i] += transition[i][j] * state[j];
    EACH(i, 3) EACH(j, 3) EACH(k, 3) half[i][j] += transition[i][k] * covariance[k][j];
    EACH(i, 3) EACH(j, 3) spread[i][j] = dot(half[i], transition[j], 3) + size * process[i][j];
    EACH(i, 3) spread[i][i] += doubt[i];
    const real variance = spread[0][0] + reading_variance, innovation = -moved[0];
    EACH(i, 3) {
        const real gain = sampled * spread[i][0] / variance;
        state[i] = moved[i] + gain * innovation;
        EACH(j, i + 1) covariance[i][j] = covariance[j][i] = spread[i][j] - gain * spread[j][0];
    }
    return sampled ? log(variance) + square(innovation) / variance : 0;
}

int tick(int64_t streams, int64_t dim, int64_t modes, int64_t horizon, int64_t columns, int64_t span,
         double dt, double share, double oldest, double older, double newer,
         const real position[streams][dim], const real switching[modes][modes], const real transition[modes][3][3],
         const real process_covariance[modes][3][3], const real lookahead[horizon][columns],
         const real state[streams][dim][modes][3], const real covariance[streams][dim][modes][3][3],
         const real probabilities[streams][dim][modes], const real last_four[streams][4][dim],
         const real noise_variance[streams][1][1][1], const real squared_speed[streams][1][1][1],
         real next_state[streams][dim][modes][3], real next_covariance[streams][dim][modes][3][3],
         real next_probabilities[streams][dim][modes], real next_last_four[streams][4][dim],
         real next_noise_variance[streams][1][1][1], real next_squared_speed[streams][1][1][1],
         real next_ahead[streams][horizon][dim]) {
    EACH(s, streams) {
        real (*four)[dim] = next_last_four[s], rough = 0, present = 0, relative[dim][modes][3];
        memcpy(relative, state[s], sizeof relative);
        EACH(d, dim) EACH(m, modes) relative[d][m][0] -= position[s][d];
        if (span) PUSH(four, last_four[s], 4, position[s]);
        else memcpy(four, last_four[s], sizeof *last_four);
        EACH(d, dim) {
            real place = 0, velocity = 0;
            EACH(m, modes) place += relative[d][m][0] * probabilities[s][d][m];
            EACH(m, modes) velocity += relative[d][m][1] * probabilities[s][d][m];
            present += square(velocity) + (span ? square(SURPRISE_RATE / span * (place + dt * velocity)) : 0);
            rough += square(oldest * (four[0][d] - four[3][d]) + older * (four[1][d] - four[3][d]) +
                            newer * (four[2][d] - four[3][d]));
        }
        ***next_noise_variance[s] = lerp(***noise_variance[s], rough / dim, share);
        ***next_squared_speed[s] = lerp(***squared_speed[s], present, share);
        const real size = fmax(***next_squared_speed[s], PRESENT_SHARE * present) / (TUNED_SPEED * TUNED_SPEED);
        const real reading_variance = fmax(***next_noise_variance[s], square(LEAST_NOISE) * size) + TINY * TINY;
        const real leap = LEAP_SPREAD * fmax(***next_squared_speed[s] - LEAP * ***squared_speed[s], 0);
        const Vector doubt = {dt * dt * leap, leap, leap};

        EACH(d, dim) {
            real *chances = next_probabilities[s][d];
            EACH(m, modes) {
                const real prior = dot(switching[m], probabilities[s][d], modes);
                real shares[modes], *mixed = memset(next_state[s][d][m], 0, sizeof(Vector));
                Vector *spread = memset(next_covariance[s][d][m], 0, sizeof(Matrix));
                EACH(from, modes) shares[from] = switching[m][from] * probabilities[s][d][from] / prior;
                EACH(from, modes) EACH(i, 3) mixed[i] += shares[from] * relative[d][from][i];
                EACH(from, modes) EACH(i, 3) EACH(j, 3) {
                    const real apart = (relative[d][from][i] - mixed[i]) * (relative[d][from][j] - mixed[j]);
                    spread[i][j] += shares[from] * (covariance[s][d][from][i][j] + apart);
                }
                chances[m] = log(prior) - filter(mixed, spread, transition[m], process_covariance[m], size,
                                                 doubt, reading_variance, span > 0) / 2;
            }
            softmax(chances, modes);
            EACH(h, horizon) {
                next_ahead[s][h][d] = 0;
                EACH(m, modes) next_ahead[s][h][d] += chances[m] * dot(&lookahead[h][3 * m], next_state[s][d][m], 3);
                next_ahead[s][h][d] += position[s][d];
            }
            EACH(m, modes) next_state[s][d][m][0] += position[s][d];
        }
    }
    return 0;
}
