/* The state of a simulated user, shared by user.c (the load), user_nbd.c (the protocol),
 * user_check.c and user_limits.c (the checks). */
#pragma once

#include "nbd/protocol.h"
#include "tests/sim/users/user.h"

enum {
    DEPTH_MAX = 32
};

/* A request in flight. Its offset counts from the volume's origin. */
struct pending {
    bool is_used, is_durable, is_fast, is_refused;
    enum nbd_command command;
    uint32_t write_id;
    uint64_t sent_at, sent_us;
    struct oracle_read read;     /* holds the range, for every kind of request */
    uint32_t event;              /* its number in the history, on the contended volume */
    bool went_through;           /* its node has sent a write-through for its range */
    uint64_t session_loss_count; /* the node's count when it sent the write-through */
};

struct user {
    struct world *world;
    struct user_profile profile;
    struct oracle *oracle;
    uint64_t pause_ms, sweep_offset, sweep_end, sweep_step;
    struct io_timer timer;
    bool is_connected, is_ready, is_retired, is_away;
    enum nbd_command sweep_command;
    size_t pending_count;
    struct pending pendings[DEPTH_MAX];
    uint64_t quiet_since_us; /* time of its last reply, or of a request sent while it was idle */
    struct user_work work;
    /* When its limits last changed, and how long the earlier ones could have made it wait. */
    uint64_t limits_changed_us, earlier_limit_wait_ms;

    /* Orphaned writes have not been acknowledged, but may still take effect. */
    bool is_orphaned; /* while set, abandoned writes become orphaned writes */
    size_t orphaned_count;
    uint32_t orphaned_writes[32 * DEPTH_MAX];

    struct pending *receiving;
    uint8_t *data;
    size_t received_bytes;
    bool has_more_chunks;
    uint64_t next_offset, turn_count;
    struct conn conn;
};

static inline struct world_node *node_of(const struct user *user)
{
    return &user->world->nodes[user->profile.node];
}

static inline bool user_contends(const struct user *user)
{
    return user->profile.volume == user->world->contended_volume;
}

static inline bool user_is_at_server(const struct user *user)
{
    return world_is_server(user->world, user->profile.node);
}

/* The user must have a request in flight. */
static inline const struct pending *user_oldest_request(const struct user *user)
{
    const struct pending *oldest = user->pendings;

    for (const struct pending *at = user->pendings; at < user->pendings + DEPTH_MAX; at++) {
        if (at->is_used && (!oldest->is_used || at->sent_at < oldest->sent_at))
            oldest = at;
    }
    return oldest;
}

/* In user.c. */
void user_sweep_on(struct user *user);

/* In user_nbd.c. */
void user_connect(struct user *user);
void user_send(struct user *user, enum nbd_command command, uint16_t flags, uint64_t offset,
               uint64_t length);

/* Ends all of the user's requests as unacknowledged. */
void user_abandon(struct user *user);

/* In user_check.c. For a write, user_begin_request() fills `bytes` with the data. */
void user_begin_request(struct user *user, struct pending *pending, uint16_t flags, uint8_t *bytes);
void user_check_reply(struct user *user, struct pending *pending, uint32_t error);
void user_end_request(struct user *user, struct pending *pending, bool is_acknowledged);
void user_check_silence(struct user *user);
void user_check_disconnect(struct user *user);
void user_note_close(const struct user *user); /* after user_abandon() */

/* In user_limits.c. user_meter_reply() is for a request that has succeeded. */
void user_meter_send(struct user *user);
void user_meter_reply(struct user *user, const struct pending *pending);

/* How long the volume's limits may hold up the user's oldest request. It is 0 without limits. */
uint64_t user_limit_wait_ms(const struct user *user);

/* Whether the oracle can order a write to this range against all writes in flight. */
bool user_may_write(const struct user *user, uint64_t offset, uint64_t length);
