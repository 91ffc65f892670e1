/*
 * The nodes as the server sees them: which life of each holds a lease, and its links.
 *
 * A closed socket proves nothing. A life ends when its lease runs out, when it says goodbye, or
 * when the next one shows that it holds the same locked log.
 */
#pragma once

#include "cluster/door.h"
#include "conf/conf.h"

struct member {
    struct members *members;
    const char *name;
    size_t index;
    uint64_t life; /* 0 if it has not been heard since the server started */
    bool has_lease;
    bool is_synced;  /* it has dropped its old leases, and has heard of all volumes and rosters */
    bool is_suspect; /* a reader has waited for it in vain since its last renewal */
    struct link *control;

    uint64_t lock_id;
    struct io_timer expiry;
};

struct members_handler {
    /* Its old leases are void. Tell it all, and return the current epoch. */
    uint64_t (*syncing)(struct member *member);
    /* It has no links any more, and perhaps no lease. */
    void (*lost)(struct member *member);
    /* `has_lease`, `life` or `is_synced` may have changed. */
    void (*changed)(struct member *member);
    enum verdict (*message)(struct member *member, const struct message *message);
};

struct members {
    struct io *io;
    const struct conf *conf;
    const struct members_handler *handler;
    struct member *all; /* by node index, with those that the config may yet gain */
};

/* `old_lease_ms` is how long a lease from before this start may still run; 0 if there is none. */
void members_init(struct members *members, struct io *io, const struct conf *conf,
                  const struct members_handler *handler, uint64_t old_lease_ms);

struct member *members_find(const struct members *members, const char *name);

/* Welcomes or refuses a LINK_CONTROL. */
void members_visit(struct members *members, struct link *link, const struct hello *hello);

/* Drops the message unless the member is synced. */
void member_send(struct member *member, const struct message *message);

/* Closes its links. It keeps its lease. */
void member_disconnect(struct member *member);
