/* RFF._step_in_torch.
 *
 * Features are taken in blocks of one vector register. The last block is moved back to end at the last feature,
 * and the features that it repeats get a scale of zero. */

#ifdef __AVX512F__
enum { REGISTER = 64 / sizeof(real), AT_ONCE = 4 };
#else
enum { REGISTER = 32 / sizeof(real), AT_ONCE = 3 };
#endif
enum { LANES = FEATURES < REGISTER ? 1 : REGISTER, BLOCKS = (FEATURES + LANES - 1) / LANES };
enum { TRAIN, REFORECAST, FORECAST, ROWS };

typedef real Block __attribute__((vector_size(LANES * sizeof(real)), may_alias));
typedef Block Unaligned __attribute__((aligned(sizeof(real))));

#define block(values, b) (*(Unaligned *)((values) + ((b) < BLOCKS - 1 ? (b) * LANES : FEATURES - LANES)))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_BLOCK UNROLLED EACH(b, BLOCKS)

/* The C library's cosine does not vectorise portably: reduce to ±π/2, and sum the series there. */
static inline real cosine(real x) {
    const real pi_high = 3.140625, pi_low = 9.676535897932385e-4;
    const real turns = rint(x * (real)0.3183098861837907);
    const real r = x - turns * pi_high - turns * pi_low;
    real sum = 1;
#pragma GCC unroll 11
    for (int k = sizeof(real) == 4 ? 6 : 11; k > 0; k--) sum = 1 - r * r * sum * (real)(0.5 / (k * (2 * k - 1)));
    return sum * (1 - 2 * fabs(turns - 2 * rint(turns / 2)));
}

static inline real inner(const Block *first, const Block *second) {
    Block sums = {0};
    EACH_BLOCK sums += first[b] * second[b];
    real *lanes = (real *)&sums;
    UNROLLED for (int half = LANES / 2; half; half /= 2) UNROLLED EACH(i, half) lanes[i] += lanes[i + half];
    return *lanes;
}

/* Each row's inputs `first` to `last`, times the frequencies: a few blocks at once, so that sums stay in registers. */
static inline void project(Block features[ROWS][BLOCKS], const real *inputs[ROWS], const real (*w)[FEATURES],
                           int64_t first, int64_t last) {
    UNROLLED for (int start = 0; start < BLOCKS; start += AT_ONCE) {
        const int count = BLOCKS - start < AT_ONCE ? BLOCKS - start : AT_ONCE;
        Block sums[AT_ONCE][ROWS] = {0};
        for (int64_t i = first; i < last; i++)
            UNROLLED EACH(k, count) {
                /* Volatile, or the compiler loads it again for each row. */
                const Block frequency = *(volatile Unaligned *)&block(w[i], start + k);
                UNROLLED EACH(row, ROWS) sums[k][row] += inputs[row][i] * frequency;
            }
        UNROLLED EACH(k, count) UNROLLED EACH(row, ROWS) features[row][start + k] = sums[k][row];
    }
}

static inline void activate(Block features[ROWS][BLOCKS], real sigma, const real *phases, const Block *scale) {
    EACH(row, ROWS) EACH_BLOCK features[row][b] = sigma * features[row][b] + block(phases, b);
    real *flat = (real *)features;
#pragma omp simd simdlen(REGISTER)
    EACH(i, ROWS * BLOCKS * LANES) flat[i] = cosine(flat[i]);
    EACH(row, ROWS) EACH_BLOCK features[row][b] *= scale[b];
}

/* α ← Π(α − η∇‖error‖²) for one learner. */
static inline void descend(Block next[DIM][BLOCKS], const real alpha[DIM][FEATURES], const Block *features,
                           const real *velocity, real eta, real radius) {
    Block squares[BLOCKS] = {0};
    EACH(d, DIM) {
        EACH_BLOCK next[d][b] = block(alpha[d], b);
        const real gain = 2 * eta * (inner(next[d], features) - velocity[d]);
        EACH_BLOCK next[d][b] -= gain * features[b];
        EACH_BLOCK squares[b] += next[d][b] * next[d][b];
    }
    if (inner(squares, squares) > square(radius * radius)) /* otherwise no αᵢ can be outside */
        EACH(b, BLOCKS) EACH(i, LANES) EACH(d, DIM) next[d][b][i] *= radius / fmax(sqrt(squares[b][i]), radius);
}

int tick(int64_t streams, int64_t members, int64_t horizon, int64_t window, int64_t slots, int64_t history,
         int64_t stride, int64_t chained, double step, double weight_radius, double pace,
         const real position[streams][DIM], const real past[streams][window][DIM],
         const real alpha[streams][members][horizon][DIM][FEATURES], const int64_t histories[members],
         const real feature_scale[members][1][1][FEATURES], const real frequencies[members][horizon][slots][FEATURES],
         const real phases[members][horizon][1][FEATURES], const real log_eta[members], const real log_sigma[members],
         real next_past[streams][window][DIM], real next_alpha[streams][members][horizon][DIM][FEATURES],
         real next_forecasts[streams][members][horizon][DIM], real next_errors[streams][members]) {
    const int64_t seen = history + horizon;
    const real seconds = step;

    EACH(s, streams) PUSH(next_past[s], past[s], window, position[s]);
    EACH(p, members) {
        const real eta = pace * exp(log_eta[p]), sigma = exp(log_sigma[p]);
        Block scale[BLOCKS];
        EACH_BLOCK scale[b] = block(feature_scale[p][0][0], b);
        EACH(lane, BLOCKS * LANES - FEATURES) scale[BLOCKS - 1][lane] = 0;
        EACH(s, streams) {
            /* Each row's path: a history, then what was observed (TRAIN) or is predicted after it. */
            real path[ROWS][seen][DIM], velocity[DIM], squared_error = 0;
            EACH(i, seen) memcpy(path[TRAIN][i], next_past[s][i * stride], sizeof *position);
            memcpy(path[REFORECAST], path[TRAIN], history * sizeof *position);
            memcpy(path[FORECAST], path[TRAIN][horizon], history * sizeof *position);
            EACH(d, DIM) velocity[d] = (path[TRAIN][seen - 1][d] - path[TRAIN][seen - 2][d]) / seconds;

            EACH(j, horizon) {
                const real *inputs[ROWS] = {path[TRAIN][horizon - 1 - j], path[REFORECAST][0], path[FORECAST][0]};
                const int64_t last = (chained ? history + j : history) * DIM;
                Block features[ROWS][BLOCKS], learned[DIM][BLOCKS];
                project(features, inputs, frequencies[p][j], (history - histories[p]) * DIM, last);
                activate(features, sigma, phases[p][j][0], scale);
                descend(learned, alpha[s][p][j], features[TRAIN], velocity, eta, weight_radius);
                /* Backwards, so that a repeated feature is overwritten by its true value. */
                EACH(d, DIM) EACH_BLOCK block(next_alpha[s][p][j][d], BLOCKS - 1 - b) = learned[d][BLOCKS - 1 - b];
                const int64_t next = history + j;
                EACH(d, DIM) {
                    const real again = seconds * inner(learned[d], features[REFORECAST]);
                    const real ahead = seconds * inner(learned[d], features[FORECAST]);
                    const real miss = again - (path[TRAIN][next][d] - path[TRAIN][next - 1][d]);
                    squared_error += miss * miss;
                    path[REFORECAST][next][d] = path[REFORECAST][next - 1][d] + again;
                    path[FORECAST][next][d] = path[FORECAST][next - 1][d] + ahead;
                }
            }
            memcpy(next_forecasts[s][p], path[FORECAST][history], horizon * sizeof *position);
            next_errors[s][p] = sqrt(squared_error / horizon);
        }
    }
    return 0;
}
