"""Defer's benchmarks. `make bench` runs them, and docs/performance.md explains them."""
