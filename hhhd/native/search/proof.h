/* The test that a prefix is above its threshold, carried on from interval to interval.
 *
 * tests/detect/reference.py has the same rules in Python. */
#ifndef HHHD_SEARCH_PROOF_H
#define HHHD_SEARCH_PROOF_H

#include "sample.h"

/* One of the paper's tests, which a config may ask for in place of the bets. Sample s is clipped
 * to `cuts[s]` on either side of the threshold, and the sum must pass `margins[s]`. */
struct sum_test {
    const double *cuts, *margins;
    uint32_t length;
};

/* What it takes to prove a prefix: the smallest level that a walk asks for there. */
struct standard {
    double level;
    struct sum_test sum;
};

struct window {
    int64_t start, end;
    uint64_t whole[2], residual[2]; /* by measure */
    double exposure, halves[2];
};

/* A run lasts while the prefix's traffic since the start of the run is over the threshold. */
struct test {
    bool running, proved;
    float mixed_wealth, wealth[BETS];
    float below[2][HALF_BETS]; /* These are the bets against each half, as halves.h keeps them. */
    uint32_t samples;
    double sum;            /* of a `sum_test`, over `samples` */
    double surplus;        /* The run is over the threshold by this count. */
    double streak;         /* This grows while the traffic is over `streak_load`, in steps. */
    double most_wealth;    /* in this run */
    double heavy_at;       /* This is the clock at the last sample over the threshold. */
    double waiting_level;  /* The walk waits for both halves to be below at this level. */
    struct fading penalty; /* This is the logarithm of the extra wealth that a proof needs. */
    int64_t last_heavy, bets_begun, proof_begun, proved_at;
    struct window run, proof;
};

static inline double excess_of(const struct window *window, int measure, double threshold)
{
    return window->residual[measure] - threshold * window->exposure;
}

/* Whether the prefix has more evidence than noise would give it. */
static inline bool is_promising(const struct sample *sample, const struct test *test)
{
    return test->proved || (test->running && test->mixed_wealth > sample->tuning.promising_wealth);
}

/* A bet that falls under one begins again. Gives the weighted sum of the bets. */
static inline float place_bets(const struct sample *sample, float *restrict wealth, double count,
                               double threshold)
{
    const struct tuning *tuning = &sample->tuning;
    double allowed = threshold * sample->exposure;
    if (sample->lull)
        count = 0, allowed /= sample->lull;
    float excess = count - allowed, scale = larger(allowed, sample->packet_weight);
    float least =
        larger(tuning->least_damping * threshold * sample->usual_exposure, sample->packet_weight);
    float factors[BETS], mixed = 0;
    for (int bet = 0; bet < BETS; bet++)
        factors[bet] = 1 + excess / (scale + least * tuning->dampings[bet]);
    for (int bet = 0; sample->lull && bet < BETS; bet++)
        factors[bet] = powf(factors[bet], sample->lull);
    for (int bet = 0; bet < BETS; bet++) {
        float won = wealth[bet] * factors[bet];
        wealth[bet] = won > 1 ? won : 1;
    }
    for (int bet = 0; bet < BETS; bet++)
        mixed += wealth[bet] * tuning->bet_weights[bet];
    return mixed;
}

static inline bool sum_passes(const struct sum_test *rule, struct test *test, double excess)
{
    if (test->samples >= rule->length || test->sum <= 0)
        test->sum = test->samples = 0;
    double cut = rule->cuts[test->samples];
    test->sum += within(excess, -cut, cut);
    return test->sum > rule->margins[test->samples++];
}

static inline void begin_bets(struct test *test, int64_t time)
{
    for (int bet = 0; bet < BETS; bet++)
        test->wealth[bet] = 1;
    test->sum = test->samples = 0;
    test->bets_begun = time;
}

static inline void forget(struct test *test) { test->running = test->proved = false; }

static inline void begin_run(const struct sample *sample, struct test *test)
{
    begin_bets(test, sample->start);
    test->running = true;
    test->surplus = test->streak = test->most_wealth = test->run.exposure = 0;
    test->penalty.value = faded(test->penalty, sample->clock, sample->tuning.penalty_memory);
    test->penalty.at = sample->clock;
}

/* A run that gathered evidence and then ended was a swell, so the next proof must be stronger. */
static inline void end_run(const struct sample *sample, struct test *test, double level)
{
    const struct tuning *tuning = &sample->tuning;
    double penalty = faded(test->penalty, sample->clock, tuning->penalty_fade);
    if (test->most_wealth > tuning->swell_wealth)
        penalty = smaller(penalty + tuning->swell_penalty * log(test->most_wealth),
                          tuning->swell_penalty * -log(level));
    test->penalty = (struct fading){penalty, sample->clock};
    test->running = false;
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

/* The window of a proof grows, or else one swell would decide between the halves. But it takes in
 * none of the calm after a burst, which would dilute the half that had the burst. */
static inline bool has_outgrown_proof(const struct test *test, int measure, double threshold)
{
    return test->run.exposure > test->proof.exposure &&
           excess_of(&test->run, measure, threshold) > excess_of(&test->proof, measure, threshold);
}

/* `counted` is the sample as a window. A proof uses its samples up, so the bets begin again. */
static inline void add_sample(const struct sample *sample, const struct standard *standard,
                              double threshold, struct test *test, const struct window *counted)
{
    const struct tuning *tuning = &sample->tuning;
    double excess = excess_of(counted, sample->measure, threshold);
    if (!test->running) {
        if (!(excess > 0) || sample->lull)
            return;
        begin_run(sample, test);
    }
    if ((test->surplus += excess) <= 0) {
        end_run(sample, test, standard->level);
        return;
    }
    if (excess > 0)
        test->last_heavy = sample->end, test->heavy_at = sample->clock;
    double margin = tuning->streak_load - 1, over = excess - margin * threshold * sample->exposure;
    test->streak += smaller(over / step_of(sample, threshold), margin);
    test->streak = within(test->streak, 0, tuning->most_streak);

    /* A sample that outweighs all before it opens the window anew, so that a flood is not averaged
     * with the trickle before it. But traffic that has settled is judged over all of its time. */
    bool outweighs = excess > excess_of(&test->run, sample->measure, threshold);
    if (!test->run.exposure || (outweighs && test->streak < tuning->settled_streak))
        test->run = *counted;
    else
        extend(&test->run, counted);

    double wealth = place_bets(sample, test->wealth, counted->residual[sample->measure], threshold);
    test->mixed_wealth = wealth;
    test->most_wealth = larger(test->most_wealth, wealth);
    double margin_won = wealth * standard->level;
    bool passes = margin_won > 1 &&
                  log(margin_won) > faded(test->penalty, sample->clock, tuning->penalty_fade);
    if (standard->sum.length)
        passes = sum_passes(&standard->sum, test, excess / sample->exposure);
    if (passes && excess > 0) {
        test->proved = true;
        test->proof = test->run;
        test->proof_begun = test->bets_begun;
        test->proved_at = sample->end;
        test->surplus *= tuning->surplus_kept;
        begin_bets(test, sample->end);
    } else if (test->proved && has_outgrown_proof(test, sample->measure, threshold)) {
        test->proof = test->run;
    }
}

#endif
