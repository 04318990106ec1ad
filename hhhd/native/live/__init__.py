"""Counting as packets arrive: in the kernel with eBPF, or from a ring."""
