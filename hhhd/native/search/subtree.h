/* What is done to all the nodes of a block at once. */
#ifndef HHHD_SEARCH_SUBTREE_H
#define HHHD_SEARCH_SUBTREE_H

#include "leases.h"

/* Only the nodes that were visited need clearing, which spares the cache. */
static inline void clear_subtree(struct subtree *tree)
{
    for (uint32_t node = 1; node < 2 * MAX_CELLS; node++) {
        if (tree->heads[node].visited)
            tree->nodes[node] = (struct node){0};
        tree->heads[node] = (struct head){0};
    }
}

/* Drops the evidence at and under a node, but keeps the penalties and the peaks. */
static inline void forget_subtree(struct subtree *tree, uint32_t node)
{
    if (node >= 2 * MAX_CELLS || !tree->heads[node].awake)
        return;
    tree->heads[node].awake = false;
    tree->nodes[node].demand.backlog = 0;
    forget(&tree->nodes[node].test);
    forget_subtree(tree, 2 * node);
    forget_subtree(tree, 2 * node + 1);
}

/* `table` has two rows of doubles, each with an entry for every node: `own` and then `lowest`.
 * Evidence against a far lower threshold is none against the new one, so it is dropped. */
static inline void copy_thresholds(const struct tuning *tuning, struct lease *block,
                                   const char *table)
{
    size_t row = 2 * block->cells * sizeof(double);
    for (uint32_t node = 1; node < 2 * block->cells; node++) {
        struct head *head = &block->subtree->heads[node];
        double before = head->own;
        memcpy(&head->own, table + node * sizeof(double), sizeof(double));
        memcpy(&head->lowest, table + row + node * sizeof(double), sizeof(double));
        if (head->awake && head->own > tuning->threshold_jump * before)
            forget(&block->subtree->nodes[node].test);
    }
    block->lowest = block->subtree->heads[1].lowest;
}

#endif
