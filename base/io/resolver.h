/*
 * Resolves the addresses that a process connects to, and caches their endpoints. Each lookup of a
 * host name runs on its own thread. Later connections repeat the lookup, at most once a second. The
 * old endpoints stay in use until it finishes.
 */
#pragma once

#include "base/diag.h"
#include "base/io/os.h"

enum {
    RESOLVER_ENDPOINTS_MAX = 8
};

struct resolved {
    /* For the user to read. */
    struct os_endpoint endpoints[RESOLVER_ENDPOINTS_MAX];
    size_t count;
    int lookup_ended; /* an eventfd for the lookup that is running; -1 before the first */

    size_t preferred; /* set by the user: the endpoint to try first */
    bool is_stale;    /* set by the user after a connection attempt, to ask for a new lookup */

    struct list link;
    struct address address;
    bool is_name;
    struct lookup_job *lookup;
    uint64_t again_ms;
    struct diag_limit warning_limit;
};

struct resolver {
    struct io *io;
    struct list all;
};

void resolver_init(struct resolver *resolver, struct io *io);

/* Never blocks. Collects the result of a finished lookup, and starts a new one if that is due. */
struct resolved *resolver_find(struct resolver *resolver, const struct address *address);

static inline bool resolved_is_pending(const struct resolved *resolved)
{
    return resolved->lookup != NULL;
}

/* Lookups that are still running clean up after themselves. */
void resolver_release(struct resolver *resolver);
