/* A node's sessions with its authorities, and the volumes and rosters that come over them. */
#pragma once

#include "recovery/config_sync.h"
#include "recovery/replica.h"

/* With one authority. */
struct membership {
    struct session session;
    struct hello hello;
    struct config_sync config_sync;
    struct primary_context context;
    struct list replica_sets; /* that concern this node */
    uint64_t newest_id;       /* in any roster that this process has seen */

    struct memberships *set;
    struct list link;
};

/* A volume, as a node knows it. It lasts as long as the io. */
struct member_volume {
    void *user;

    const struct conf_volume *conf;
    uint64_t id;                   /* 0 until its authority has described it */
    struct membership *membership; /* NULL at a server that cannot run that authority */
    uint64_t proposal_id;          /* of the config that brought it; see config_sync.h */
    struct list link;
};

/* For the cache of a client. */
struct volume_handler {
    void (*began)(struct member_volume *volume); /* a session, which voids all leases */
    void (*described)(struct member_volume *volume, const struct volume_message *message);
    /* `primary` is NULL if the node had no room for the stream after all. */
    void (*opened)(struct member_volume *volume, struct primary *primary);
    enum handler_result (*message)(struct member_volume *volume, const struct message *message);
};

struct memberships {
    /* The user's. All must outlive it. */
    const struct conf *conf;
    const struct conf_node *self;
    const struct hello *hello;
    struct link_pool *links;
    struct replicas *replicas;
    struct keeper_links *keeper_links;
    struct destage_pool *destage;
    const struct volume_handler *handler; /* or NULL */
    struct io_task *watcher;              /* runs when a session or a roster has changed */
    /* The authority has sent all of its volumes and rosters. */
    void (*synced)(struct memberships *set, const struct membership *membership);
    bool is_leaving; /* then a stream that opens is closed again */

    /* For the user to read. */
    struct list all, volumes;

    struct pool replica_set_pool;
    bool has_heard_all;
};

/* Needs the user's fields, and the rest zeroed. */
void memberships_init(struct memberships *set);

/* Begins to join the config's authorities and takes its volumes. Call it again when the config has
 * grown. */
void memberships_follow_conf(struct memberships *set);

/* A session that some volume needs and that is not up, or NULL. */
const struct session *memberships_find_absent(const struct memberships *set);

/* Whether one of the authorities has that id. */
bool memberships_have_id(const struct memberships *set, uint64_t cluster_id);

/* Whether a roster counts on this node's log. */
bool memberships_need_log(const struct memberships *set);

/* Gives all leases back. */
void memberships_leave(struct memberships *set);

/* Whether this is a server, and the authority may be running at another. */
bool membership_is_optional(const struct membership *membership);

/* Whether the node can afford to queue another write-through for this authority. */
bool membership_can_write_through(const struct membership *membership);

/* Whether the server has agreed to a config with this volume. */
static inline bool member_volume_is_agreed(const struct member_volume *volume)
{
    return volume->membership->config_sync.agreed_id >= volume->proposal_id;
}

/* Whether writes that this node acknowledged in a stream which it no longer owns may still be in
 * their keeper's RAM alone. */
bool member_volume_awaits_takeover(const struct member_volume *volume);
