/* ConformalRadius._update_in_torch. */

int tick(int64_t streams, int64_t window, int64_t delay, int64_t horizon, int64_t stride, int64_t ticks,
         double dt, double allowed, double noise_per_scatter,
         const real position[streams][DIM], const real forecast[streams][horizon][DIM],
         const real smoother[window][1], const real readings[streams][window][DIM],
         const real issued[streams][delay][horizon][DIM], const real bounds[streams][delay][horizon],
         const real log_usual_error[streams][horizon], const real log_factor[streams][horizon],
         const real scatter[streams][1],
         real next_readings[streams][window][DIM], real next_issued[streams][delay][horizon][DIM],
         real next_bounds[streams][delay][horizon], real next_log_usual_error[streams][horizon],
         real next_log_factor[streams][horizon], real next_scatter[streams][1], real next_radius[streams][horizon]) {
    EACH(s, streams) {
        PUSH(next_readings[s], readings[s], window, position[s]);
        const real *middle = next_readings[s][window / 2];
        real off_middle[DIM] = {0}, bound[horizon];
        EACH(i, window) EACH(d, DIM) off_middle[d] += (next_readings[s][i][d] - middle[d]) * smoother[i][0];
        next_scatter[s][0] = lerp(scatter[s][0], square(length(off_middle, DIM)), fmin(1, dt / NOISE_MEMORY));

        const real way = distance(position[s], next_readings[s][0], DIM) / fmax(1, fmin(ticks, window - 1));
        EACH(h, horizon) {
            const int64_t due = (horizon - 1 - h) * stride;
            real usual = log_usual_error[s][h], factor = log_factor[s][h], miss[DIM];
            if (due >= delay - ticks && way > 0) {
                EACH(d, DIM) miss[d] = issued[s][due][h][d] - middle[d] - off_middle[d];
                const real error = isfinite(length(miss, DIM)) ? length(miss, DIM) : 0;
                factor += CALIBRATION_RATE * dt * ((error > bounds[s][due][h]) - allowed);
                usual = log(lerp(exp(usual), error + TINY, fmin(1, dt / ERROR_MEMORY)));
            } else {
                usual = log(FIRST_ERROR * way * (h + 1) * stride + TINY);
            }
            next_log_usual_error[s][h] = usual;
            next_log_factor[s][h] = fmax(-LOG_FACTOR_RANGE, fmin(factor, LOG_FACTOR_RANGE));
            bound[h] = exp(usual + next_log_factor[s][h]);
            const real squared = square(bound[h]);
            next_radius[s][h] = sqrt(fmax(squared - noise_per_scatter * next_scatter[s][0], LEAST_SHARE * squared));
        }
        PUSH(next_issued[s], issued[s], delay, forecast[s]);
        PUSH(next_bounds[s], bounds[s], delay, bound);
    }
    return 0;
}
