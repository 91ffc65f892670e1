/*
 * The nodes as an authority sees them: which life of each holds a lease, and its links.
 *
 * A closed socket proves nothing. A life ends when its lease runs out, when it says goodbye, or
 * when the next one shows that it holds the same locked log.
 *
 * An authority that another server could take over acts only under a *mandate*, which is its own
 * lease (election.h). Without one it has no sessions, and no member's lease runs out.
 */
#pragma once

#include "cluster/acceptor.h"
#include "conf/coordinator.h"

struct member {
    struct members *members;
    const char *name;
    size_t index;         /* its number */
    uint64_t incarnation; /* 0 if it has not been heard since the server started */
    bool has_lease;
    bool is_synced;  /* it has dropped its old leases, and has heard of all volumes and rosters */
    bool is_suspect; /* a reader has waited for it in vain since its last renewal */
    bool
        has_agreed; /* to the authority's state: it has asked for a lease, and not objected since */
    struct link *control;

    bool awaits_renewal; /* during a pause */
    uint64_t renewal_id;
    uint64_t lock_id;
    bool has_had_grace; /* its lease was last extended without a sign of life */
    struct io_timer expiry;
};

struct members_handler {
    /* Its old leases are void. Tell it all. */
    void (*syncing)(struct member *member);
    /* It has no links any more, and perhaps no lease. */
    void (*lost)(struct member *member);
    /* `has_lease`, `incarnation` or `is_synced` may have changed. */
    void (*changed)(struct member *member);
    enum handler_result (*message)(struct member *member, const struct message *message);
    /* `has_agreed` has been set; or with an objection, cleared. */
    void (*heard)(struct member *member, const struct objection_message *objection);
    void (*resumed)(struct members *members);
};

struct members {
    struct io *io;
    const struct conf *conf;
    const struct conf_coordinator *coordinator;
    const struct members_handler *handler;
    struct member *all; /* by number, with those that the config may yet gain; 0 is this server */
    uint64_t leader_lease_until_ms;
    struct io_timer lapse;
    bool is_paused;
};

/* They have no lease, and the authority no mandate. */
void members_init(struct members *members, struct io *io, const struct conf *conf,
                  const struct conf_coordinator *coordinator, const struct conf_node *self,
                  const struct members_handler *handler);

/* For an authority that takes up a state: each may have a lease until then. */
void members_assume_leases(struct members *members, uint64_t until_ms);

/* Closes all links, and forgets all lives and leases. */
void members_reset(struct members *members);

/* IO_NEVER for an authority that nobody can take over. */
void members_set_leader_lease(struct members *members, uint64_t until_ms);

static inline bool members_have_leader_lease(const struct members *members)
{
    return members->leader_lease_until_ms == IO_NEVER ||
           io_now_ms(members->io) < members->leader_lease_until_ms;
}

/* During a pause, members are welcomed, but their first renewal is answered only after it. */
void members_set_paused(struct members *members, bool is_paused);

static inline bool members_may_serve(const struct members *members)
{
    return !members->is_paused && members_have_leader_lease(members);
}

/* How many numbers are in use. */
static inline size_t members_count(const struct members *members)
{
    return 1 + members->conf->client_count;
}

/* Clocks may run 1% fast or slow, and each side rounds to a millisecond. */
static inline uint64_t lease_with_margin(uint64_t lease_ms)
{
    return lease_ms + lease_ms / 40 + 5;
}

/* NULL also for another server. */
struct member *members_find(const struct members *members, const char *name);

/* A reader has waited for that client in vain. Any number is taken. */
void members_note_suspect(struct members *members, size_t client);

/* Refuses a LINK_CONTROL from a node whose config differs. Returns whether it agrees. */
bool members_check_fingerprint(struct members *members, struct link *link,
                               const struct hello *hello);

/* Follows that, and welcomes or refuses the link. `id` and `last_id` are the authority's. */
void members_take_link(struct members *members, struct link *link, const struct hello *hello,
                       uint64_t id, uint64_t last_id);

/* It has shown that it knows another state. */
void member_note_disagreement(struct member *member);

/* Drops the message unless the member is synced. */
void member_send(struct member *member, const struct message *message);

/* Closes its links. It keeps its lease. */
void member_disconnect(struct member *member);
