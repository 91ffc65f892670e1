/*
 * Runs a node's sessions with its coordinators, and tracks the volumes and replica sets that they
 * send.
 */
#pragma once

#include "recovery/config_sync.h"
#include "recovery/replica.h"

/* A node's membership with one coordinator. */
struct membership {
    struct session session;
    struct hello hello;
    struct config_sync config_sync;
    struct primary_context context;
    struct list replica_sets; /* that concern this node */
    uint64_t newest_id;       /* in any replica set that this process has seen */

    struct memberships *set;
    struct list link;
};

/* A volume, as a node knows it. It lasts as long as the io. */
struct member_volume {
    void *user;

    const struct conf_volume *conf;
    uint64_t id;                   /* 0 until its coordinator has described it */
    struct membership *membership; /* NULL at a server that cannot run that coordinator */
    uint64_t proposal_id;          /* of the config that added it; see config_sync.h */
    struct list link;
};

/* Callbacks to a client's cache. */
struct volume_handler {
    void (*began)(struct member_volume *volume); /* a new session has voided all leases */
    void (*described)(struct member_volume *volume, const struct volume_message *message);
    /* `primary` is NULL if the node had no room for the stream after all. */
    void (*opened)(struct member_volume *volume, struct primary *primary);
    enum handler_result (*message)(struct member_volume *volume, const struct message *message);
};

struct memberships {
    /* Set by the user. All must outlive this struct. */
    const struct conf *conf;
    const struct conf_node *self;
    const struct hello *hello;
    struct link_pool *links;
    struct replicas *replicas;
    struct keeper_links *keeper_links;
    struct destage_pool *destage;
    const struct volume_handler *handler; /* or NULL */
    struct io_task *watcher;              /* runs when a session or replica set has changed */
    /* The coordinator has sent all of its volumes and replica sets. */
    void (*synced)(struct memberships *set, const struct membership *membership);
    bool is_leaving; /* if so, a stream that opens is closed again */

    /* For the user to read. */
    struct list all, volumes;

    struct pool replica_set_pool;
    bool has_heard_all;
};

/* Needs the user's fields, and the rest zeroed. */
void memberships_init(struct memberships *set);

/* Starts to join the config's coordinators, and adds its volumes. Call it again after a reload. */
void memberships_follow_conf(struct memberships *set);

/* A session that some volume needs and that is not up, or NULL. */
const struct session *memberships_find_absent(const struct memberships *set);

/* Whether one of the coordinators has that cluster id. */
bool memberships_have_id(const struct memberships *set, uint64_t cluster_id);

/* Whether any replica set depends on this node's log. */
bool memberships_need_log(const struct memberships *set);

/* Gives all leases back. */
void memberships_leave(struct memberships *set);

/* Whether this node is a server, and the coordinator may be running on another server. */
bool membership_is_optional(const struct membership *membership);

/* Whether the node has room to queue another write-through for this coordinator. */
bool membership_can_write_through(const struct membership *membership);

/* Whether the server has agreed to a config with this volume. */
static inline bool member_volume_is_agreed(const struct member_volume *volume)
{
    return volume->membership->config_sync.agreed_id >= volume->proposal_id;
}

/* Whether this node has acknowledged writes that may still be only in their keeper's RAM, in a
 * stream of which it is no longer the primary. */
bool member_volume_awaits_takeover(const struct member_volume *volume);
