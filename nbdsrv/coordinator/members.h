/*
 * Tracks the nodes of a coordinator: which incarnation of each holds a lease, and its links.
 *
 * A closed socket does not prove that a node is dead. An incarnation ends when its lease expires,
 * when it sends BYE, or when the next incarnation shows that it holds the lock on the same log.
 *
 * A coordinator that another server could take over acts only while it holds a *leader lease*
 * (election.h). Without one it has no sessions, and no member's lease expires.
 */
#pragma once

#include "cluster/acceptor.h"
#include "conf/coordinator.h"

struct member {
    struct members *members;
    const char *name;
    size_t index;         /* its client id, or 0 for this server */
    uint64_t incarnation; /* 0 if it has not connected since the server started */
    uint64_t boot_id;     /* as in its HELLO */
    bool has_lease;
    bool is_synced;  /* it has dropped its old leases, and knows all volumes and replica sets */
    bool is_suspect; /* a read from it has timed out since its last renewal */
    bool has_agreed; /* it has asked for a lease, and not objected to the state since */
    struct link *control;

    bool awaits_renewal; /* its renewal is answered when the pause ends */
    uint64_t renewal_id;
    uint64_t lock_id;
    bool has_had_grace; /* its lease was last extended without a message from it */
    struct io_timer expiry;
};

struct members_handler {
    /* The member's old leases are void. Send it all volumes and its replica sets. */
    void (*syncing)(struct member *member);
    /* The member has lost its links, and perhaps its lease. */
    void (*lost)(struct member *member);
    /* `has_lease`, `incarnation` or `is_synced` may have changed. */
    void (*changed)(struct member *member);
    enum handler_result (*message)(struct member *member, const struct message *message);
    /* `has_agreed` has been set or, if there is an `objection`, cleared. */
    void (*heard)(struct member *member, const struct objection_message *objection);
    void (*resumed)(struct members *members);
};

struct members {
    struct io *io;
    const struct conf *conf;
    const struct conf_coordinator *coordinator;
    const struct members_handler *handler;
    /* Indexed by client id, with room for clients that a reload may add. Entry 0 is this server. */
    struct member *all;
    uint64_t leader_lease_until_ms;
    struct io_timer lapse;
    bool is_paused;
};

/* The members start with no lease, and the coordinator with no leader lease. */
void members_init(struct members *members, struct io *io, const struct conf *conf,
                  const struct conf_coordinator *coordinator, const struct conf_node *self,
                  const struct members_handler *handler);

/* For a coordinator that loads a state. Assumes that each member has a lease until `until_ms`. */
void members_assume_leases(struct members *members, uint64_t until_ms);

/* Closes all links, and forgets all incarnations and leases. */
void members_reset(struct members *members);

/* `until_ms` is IO_NEVER for a coordinator that no other server can take over. */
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

/* How many entries of `all` are in use. */
static inline size_t members_count(const struct members *members)
{
    return 1 + members->conf->client_count;
}

/* Clocks may run 1% fast or slow, and each side rounds to a millisecond. */
static inline uint64_t lease_with_margin(uint64_t lease_ms)
{
    return lease_ms + lease_ms / 40 + 5;
}

/* Returns NULL for an unknown name, and for another server. */
struct member *members_find(const struct members *members, const char *name);

/* Notes that a read from that client has timed out. An invalid client id is ignored. */
void members_note_suspect(struct members *members, size_t client);

/* Refuses a LINK_CONTROL from a node whose config differs. Returns whether the configs match. */
bool members_check_fingerprint(struct members *members, struct link *link,
                               const struct hello *hello);

/* Welcomes or refuses a link that has passed members_check_fingerprint(). `id` and `last_id` are
 * the coordinator's id and id counter. */
void members_take_link(struct members *members, struct link *link, const struct hello *hello,
                       uint64_t id, uint64_t last_id);

/* Notes that the member knows a different state from the coordinator's. */
void member_note_disagreement(struct member *member);

/* Drops the message unless the member is synced. */
void member_send(struct member *member, const struct message *message);

/* Closes the member's links. The member keeps its lease. */
void member_disconnect(struct member *member);
