/* Two ideal caches, which know everything for free. Each host has as many blocks as in Defer. */
#pragma once

#include "bench/compare/workload.h"

/* Each client keeps what it has read. Its oldest block is dropped if it has another copy, and else
 * replaces the oldest in the cluster. The server's RAM counts as one more idle host. */
struct hits ideal_cache_global_lru(const struct workload *workload);

/* Belady's rule, once for each client's RAM and once for all RAM as one. No policy that does not
 * read ahead has fewer disk reads, nor more local hits from a client's own blocks. */
struct hits ideal_cache_optimum(const struct workload *workload);
