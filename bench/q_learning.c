/* Tabular Q-learning for bench/noisy.py. It is in C so that a wide grid of settings can be tried. */

#include <math.h>
#include <stdint.h>

typedef double (*uniform)(void *);

/* The index at which cumulative probabilities first exceed u. */
static int64_t draw(const double *cumulative, int64_t n, double u) {
    int64_t low = 0, high = n - 1;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (cumulative[middle] > u)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* The best of n actions. A tie goes to the earliest from `first` on, in cyclic order. */
static int64_t greedy(const double *q, int64_t n, int64_t first) {
    int64_t best = first;
    for (int64_t a = 0; a < n; a++)
        if (q[a] > q[best] || (q[a] == q[best] && a > first && best < first))
            best = a;
    return best;
}

/* `sizes` holds the episodes, the horizon, the states, the actions, and the tables: one for each
 * step, or one for all. `settings` holds epsilon, and the delay and the power of the step size.
 * `arrivals` is paid on entering a state, and `ends` is 1 where that ends the episode. */
void q_learning(const int64_t *sizes, const double *settings, const double *start,
                const double *moves, const double *rewards, const double *noise,
                const double *arrivals, const double *ends, double *q, double *visits, uniform next,
                void *random) {
    const int64_t horizon = sizes[1], states = sizes[2], actions = sizes[3], by_step = sizes[4] > 1;
    for (int64_t episode = 0; episode < sizes[0]; episode++) {
        int64_t state = draw(start, states, next(random));
        for (int64_t step = 0; step < horizon && !ends[state]; step++) {
            int64_t row = (by_step * step * states + state) * actions;
            int64_t action = (int64_t)(next(random) * (double)actions);
            if (next(random) >= settings[0])
                action = greedy(q + row, actions, action);
            int64_t at = row + action;
            state = draw(moves + (state * actions + action) * states, states, next(random));
            double target = rewards[at] + arrivals[state];
            if (noise[at]) { /* a normal draw by Box and Muller, clipped as FiniteMDP clips it */
                double radius = sqrt(-2 * log(1 - next(random)));
                target += noise[at] * fmax(-3, fmin(3, radius * cos(2 * M_PI * next(random))));
            }
            if (!ends[state] && step < horizon - 1) {
                const double *following = q + (by_step * (step + 1) * states + state) * actions;
                target += following[greedy(following, actions, 0)];
            }
            visits[at] += 1;
            q[at] += (target - q[at]) * pow(visits[at] + settings[1], -settings[2]);
        }
    }
}
