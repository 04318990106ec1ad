/* The evidence about the halves of a prefix, and the verdicts that it gives a walk.
 *
 * tests/detect/reference.py has the same rules in Python. */
#ifndef HHHD_SEARCH_HALVES_H
#define HHHD_SEARCH_HALVES_H

#include "leases.h"

enum verdict { BELOW, ABOVE, UNDECIDED }; /* as in cbrw/local.py */

static inline void begin_half_bets(struct test *test, double first_level)
{
    for (int bet = 0; bet < HALF_BETS; bet++)
        test->below[0][bet] = test->below[1][bet] = 1;
    test->waiting_level = first_level;
}

/* Bets that a half carries less than `half_load` thresholds. These bets never begin again. */
static inline void bet_against_half(const struct sample *sample, float *wealth, double count,
                                    double threshold)
{
    const struct tuning *tuning = &sample->tuning;
    double allowed = threshold * sample->exposure;
    if (sample->lull)
        count /= sample->lull, allowed /= sample->lull;
    double scale = larger((tuning->half_load - 1) * allowed,
                          tuning->half_scale_packets * sample->packet_weight);
    float gain = larger((tuning->half_load * allowed - count) / scale, -1);
    for (int bet = 0; bet < HALF_BETS; bet++) {
        float factor = 1 + tuning->half_stakes[bet] * gain;
        if (sample->lull)
            factor = powf(factor, sample->lull);
        wealth[bet] =
            within(wealth[bet] * factor, tuning->least_half_wealth, tuning->most_half_wealth);
    }
}

/* Whether the window of the proof points to this half as the target. It does if the half averages
 * over its threshold, while the other half does not or is far lighter. */
static inline bool stands_out(const struct sample *sample, const struct subtree *tree,
                              uint32_t half)
{
    const struct tuning *tuning = &sample->tuning;
    const struct window *proof = &tree->nodes[half / 2].test.proof;
    double own = tree->heads[half].own, allowed = own * proof->exposure;
    double load = proof->halves[half & 1] / allowed;
    double other = proof->halves[~half & 1] / (tree->heads[half ^ 1].own * proof->exposure);
    bool is_long = allowed > tuning->long_window * step_of(sample, own);
    double mark = is_long ? tuning->lone_half_load : 1;
    return load > mark && (other <= mark || load > tuning->lopsided * other);
}

/* Gives the verdict on one half of a proved prefix, at the levels α and β. */
static inline enum verdict half_verdict(const struct sample *sample, const struct subtree *tree,
                                        uint32_t half, double alpha, double beta)
{
    const struct tuning *tuning = &sample->tuning;
    const struct test *whole = &tree->nodes[half / 2].test, *part = &tree->nodes[half].test;
    /* A flood that hops from half to half lets neither be proved above, nor below. */
    if (whole->proved_at == sample->end && whole->streak > tuning->hopping_streak)
        return part->running && part->streak > tuning->half_streak * whole->streak ? ABOVE : BELOW;
    /* A half that may not be reported has no test. It stands for what may be reported under it. */
    if (tree->heads[half].own == INFINITY)
        return tree->heads[half].awake && tree->heads[half].promising ? UNDECIDED : BELOW;
    if (part->proved || (part->running && part->mixed_wealth * alpha >= 1))
        return ABOVE;
    double wealth = 0;
    for (int bet = 0; bet < HALF_BETS; bet++)
        wealth += whole->below[half & 1][bet] * tuning->half_weights[bet];
    return wealth * beta >= 1 && !stands_out(sample, tree, half) ? BELOW : UNDECIDED;
}

/* Whether both halves of a proved node have crossed the level at which its walk is waiting. */
static inline bool is_level_crossed(const struct sample *sample, const struct subtree *tree,
                                    uint32_t index)
{
    double level = tree->nodes[index].test.waiting_level;
    return half_verdict(sample, tree, 2 * index, level, level) == BELOW &&
           half_verdict(sample, tree, 2 * index + 1, level, level) == BELOW;
}

/* Whether a prefix was just proved, early in a heavy run that both of its halves share. */
static inline bool may_be_carpet(const struct sample *sample, const struct test *test,
                                 double threshold)
{
    const struct tuning *tuning = &sample->tuning;
    const struct window *proof = &test->proof;
    double count = proof->residual[sample->measure];
    return test->proved_at == sample->end && test->streak < tuning->settled_streak &&
           count > tuning->carpet_load * threshold * proof->exposure &&
           smaller(proof->halves[0], proof->halves[1]) > tuning->carpet_balance * count;
}

#endif
