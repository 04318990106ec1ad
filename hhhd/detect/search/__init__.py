"""From counts to proofs: the counters, their evidence, and the walks that move them."""
