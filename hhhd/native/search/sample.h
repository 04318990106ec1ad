/* What all the tests of one detector share: its constants, and the interval at hand. */
#ifndef HHHD_SEARCH_SAMPLE_H
#define HHHD_SEARCH_SAMPLE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define BETS 8      /* that a prefix is above its threshold */
#define HALF_BETS 2 /* that one of its halves is below */

enum { PACKETS, BYTES };

/* These are read by name from detect/search/tuning.py, which says what each of them means. */
#define TUNING_CONSTANTS(X)                                                                        \
    X(step_packets) X(exposure_memory) X(least_damping) X(damping_ratio) X(promising_wealth)       \
    X(swell_wealth) X(swell_penalty) X(penalty_memory) X(penalty_fade) X(surplus_kept)             \
    X(threshold_jump) X(half_load) X(half_scale_packets) X(least_half_wealth) X(most_half_wealth)  \
    X(lone_half_load) X(long_window) X(lopsided) X(streak_load) X(most_streak) X(settled_streak)   \
    X(hopping_streak) X(half_streak) X(carpet_load) X(carpet_balance) X(surge_ratio) X(surge_load) \
    X(period_ratio) X(period_slack) X(peak_memory) X(warm_up) X(most_backlog)                      \
    X(most_block_backlog) X(target_priority) X(idle_after) X(traffic_memory)

struct tuning {
#define FIELD(name) double name;
    TUNING_CONSTANTS(FIELD)
#undef FIELD
    float bet_weights[BETS], half_weights[HALF_BETS], half_stakes[HALF_BETS];
    float dampings[BETS]; /* the powers of `damping_ratio` */
};

struct sample {
    struct tuning tuning;
    int measure; /* PACKETS or BYTES */
    int64_t start, end;
    double exposure;       /* A threshold times this is the count that it allows. */
    double usual_exposure; /* This is the average of recent intervals. */
    double packet_weight;  /* One sampled packet adds this to a count. */
    double lull;           /* If this is not zero, the sample stands for so many light intervals. */
    double clock;          /* in steps */
};

/* A value that falls evenly to nothing as the clock goes on. */
struct fading {
    double value, at;
};

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double within(double value, double least, double most)
{
    return smaller(larger(value, least), most);
}

static inline double faded(struct fading fading, double clock, double memory)
{
    return fading.value * larger(1 - (clock - fading.at) / memory, 0);
}

/* Gives the count that a threshold allows in one step. */
static inline double step_of(const struct sample *sample, double threshold)
{
    return larger(threshold * sample->usual_exposure,
                  sample->tuning.step_packets * sample->packet_weight);
}

#endif
