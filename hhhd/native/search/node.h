/* The local test of one prefix, carried on from interval to interval. */
#ifndef HHHD_SEARCH_NODE_H
#define HHHD_SEARCH_NODE_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define BETS 8
enum { PACKETS, BYTES };

/* detect/search/tuning.py has the values and their reasons. */
struct tuning {
    double purses[BETS], least_cushion, cushion_ratio, sparse_step, hint, doubt, doubt_memory;
    double half_excess, half_leeway, half_traffic, plainly, patience, half_streak;
    double surge, period_ratio, youth, turn, walk_gap, fewest_blocks;
};

/* One of the paper's tests, in place of the bets: sample s is clipped to `cuts[s]` either side of
 * the threshold, and their sum must pass `margins[s]`. */
struct sum_test {
    const double *cuts, *margins;
    uint32_t length;
};

/* What it takes to prove a prefix of one address family. */
struct standard {
    double odds;
    struct sum_test sum;
};

/* What every test of a detector shares in one interval. */
struct sample {
    struct tuning tuning;
    float purses[BETS], cushions[BETS];
    int measure; /* PACKETS or BYTES */
    int64_t start, end;
    double exposure; /* a threshold times this is the count that it allows */
    double usual;    /* the exposure of recent intervals */
    double grain;    /* the count that one sampled packet adds */
    double lull;     /* if not zero, it is so many light intervals taken as one */
    double clock;    /* in steps */
};

struct window {
    int64_t start, end;
    uint64_t whole[2], residual[2]; /* by measure */
    double exposure, halves[2];
};

/* A value that fades to nothing with the clock. */
struct fading {
    double value, at;
};

/* A run lasts while a prefix's traffic since its start is over the threshold. */
struct test {
    float wealth[BETS];
    double sum; /* of a `sum_test`, over `samples` */
    uint32_t samples;
    double surplus;      /* the count by which the run is over the threshold */
    double streak;       /* the plain excess, in steps */
    double best;         /* the most wealth in the run */
    struct fading doubt; /* a logarithm */
    int64_t last_heavy, bets_begun, proof_begun, proved_at;
    struct window run, proof;
    bool running, hinted, proved;
};

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

static inline double faded(struct fading fading, double clock, double memory)
{
    return fading.value * larger(1 - (clock - fading.at) / memory, 0);
}

/* The count that a threshold allows in one step. */
static inline double step_of(const struct sample *sample, double threshold)
{
    return larger(threshold * sample->usual, sample->tuning.sparse_step * sample->grain);
}

static inline double excess_of(const struct window *window, int measure, double threshold)
{
    return window->residual[measure] - threshold * window->exposure;
}

/* The same as detect/search/bets.py. Gives the mixed wealth. */
static inline double place_bets(const struct sample *sample, float *restrict wealth, double count,
                                double threshold)
{
    double allowed = threshold * sample->exposure;
    if (sample->lull)
        count = 0, allowed /= sample->lull;
    float excess = count - allowed, stake = larger(allowed, sample->grain);
    float least = larger(sample->tuning.least_cushion * threshold * sample->usual, sample->grain);
    float factors[BETS], mixed = 0;
    for (int bet = 0; bet < BETS; bet++)
        factors[bet] = 1 + excess / (stake + least * sample->cushions[bet]);
    for (int bet = 0; sample->lull && bet < BETS; bet++)
        factors[bet] = powf(factors[bet], sample->lull);
    for (int bet = 0; bet < BETS; bet++) {
        float won = wealth[bet] * factors[bet];
        wealth[bet] = won > 1 ? won : 1;
    }
    for (int bet = 0; bet < BETS; bet++)
        mixed += wealth[bet] * sample->purses[bet];
    return mixed;
}

static inline bool sum_passes(const struct sum_test *rule, struct test *test, double excess)
{
    if (test->samples >= rule->length || test->sum <= 0)
        test->sum = test->samples = 0;
    double cut = rule->cuts[test->samples];
    test->sum += larger(smaller(excess, cut), -cut);
    return test->sum > rule->margins[test->samples++];
}

static inline void begin_bets(struct test *test, int64_t time)
{
    for (int bet = 0; bet < BETS; bet++)
        test->wealth[bet] = 1;
    test->sum = test->samples = 0;
    test->bets_begun = time;
}

static inline void forget(struct test *test)
{
    test->running = test->hinted = test->proved = false;
}

static inline void begin_run(const struct sample *sample, struct test *test)
{
    begin_bets(test, sample->start);
    test->running = true;
    test->surplus = test->streak = test->best = test->run.exposure = 0;
    test->doubt.value = faded(test->doubt, sample->clock, sample->tuning.doubt_memory);
    test->doubt.at = sample->clock;
}

static inline void end_run(const struct sample *sample, struct test *test, double odds)
{
    const struct tuning *tuning = &sample->tuning;
    double doubt = faded(test->doubt, sample->clock, tuning->turn);
    if (test->best > tuning->hint)
        doubt = smaller(doubt + tuning->doubt * log(test->best), tuning->doubt * log(odds));
    test->doubt = (struct fading){doubt, sample->clock};
    test->running = test->hinted = false;
}

static inline void extend(struct window *window, const struct window *next)
{
    window->end = next->end;
    window->exposure += next->exposure;
    for (int i = 0; i < 2; i++) {
        window->whole[i] += next->whole[i];
        window->residual[i] += next->residual[i];
        window->halves[i] += next->halves[i];
    }
}

/* `counted` is the sample as a window. A proof uses its samples up: the bets begin again. */
static inline __attribute__((always_inline)) void
add_sample(const struct sample *sample, const struct standard *standard, double threshold,
           struct test *test, const struct window *counted)
{
    const struct tuning *tuning = &sample->tuning;
    double excess = excess_of(counted, sample->measure, threshold);
    if (!test->running) {
        if (!(excess > 0) || sample->lull)
            return;
        begin_run(sample, test);
    }
    if ((test->surplus += excess) <= 0) {
        end_run(sample, test, standard->odds);
        return;
    }
    if (excess > 0)
        test->last_heavy = sample->end;
    double margin = tuning->plainly - 1, plain = excess - margin * threshold * sample->exposure;
    test->streak += smaller(plain / step_of(sample, threshold), margin);
    test->streak = smaller(larger(test->streak, 0), 2 * tuning->patience);

    /* A sample that outweighs all before it opens the window, so that a flood is not averaged with
     * the trickle before it. But what has lasted is judged over all of its time. */
    bool outweighs = excess > excess_of(&test->run, sample->measure, threshold);
    if (!test->run.exposure || (outweighs && test->streak < tuning->patience / 2))
        test->run = *counted;
    else
        extend(&test->run, counted);

    double wealth = place_bets(sample, test->wealth, counted->residual[sample->measure], threshold);
    test->best = larger(test->best, wealth);
    test->hinted = wealth > tuning->hint;
    bool passes = wealth > standard->odds &&
                  log(wealth / standard->odds) > faded(test->doubt, sample->clock, tuning->turn);
    if (standard->sum.length)
        passes = sum_passes(&standard->sum, test, excess / sample->exposure);
    if (passes && excess > 0) {
        test->proved = true;
        test->proof = test->run;
        test->proof_begun = test->bets_begun;
        test->proved_at = sample->end;
        test->surplus /= 2; /* so that the run ends soon after the traffic does */
        begin_bets(test, sample->end);
    } else if (test->proved && excess > 0 && test->run.exposure > test->proof.exposure) {
        test->proof = test->run; /* or one swell would decide between it and its halves */
    }
}

#endif
