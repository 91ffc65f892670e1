/*
 * Models two ideal caches, as baselines for the cooperation policies. Both have global knowledge at
 * no cost. Each host holds as many blocks as it does in Defer.
 */
#pragma once

#include "bench/compare/workload.h"

/* Each client caches what it reads, and evicts its oldest block. That block is dropped if another
 * copy exists. Otherwise it replaces the oldest block in the cluster. The server's RAM counts as
 * one more idle host. */
struct hits ideal_cache_global_lru(const struct workload *workload);

/* Applies Belady's algorithm, once to each client's RAM and once to all RAM as one pool. Without
 * read-ahead, no policy has fewer disk reads, or more local hits on a client's own blocks. */
struct hits ideal_cache_optimum(const struct workload *workload);
