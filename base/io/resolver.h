/*
 * The endpoints of the addresses that a process connects to. A host name is looked up on a thread
 * of its own, and again with each later connection, once a second at most. Its old endpoints stay
 * in use meanwhile.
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

    size_t preferred; /* the user's: the endpoint to try first */
    bool is_stale;    /* the user's: one has been tried */

    struct list link;
    struct address address;
    bool is_name;
    struct lookup_job *lookup;
    uint64_t again_ms;
    struct diag_limit complaints;
};

struct resolver {
    struct io *io;
    struct list all;
};

void resolver_init(struct resolver *resolver, struct io *io);

/* Never blocks. It takes up the result of a lookup that has ended, and starts one that is due. */
struct resolved *resolver_find(struct resolver *resolver, const struct address *address);

static inline bool resolved_is_pending(const struct resolved *resolved)
{
    return resolved->lookup != NULL;
}

/* Lookups that are still running clean up after themselves. */
void resolver_release(struct resolver *resolver);
