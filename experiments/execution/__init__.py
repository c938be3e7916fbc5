"""Doing runs in other processes or on a cluster, for sweeps and for the benchmark."""
