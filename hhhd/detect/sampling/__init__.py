"""One sampler for each detector, and its three users: usual traffic, profiles and signatures."""
