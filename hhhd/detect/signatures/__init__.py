"""When packets are sampled for signatures, and when the rules are searched for again."""
