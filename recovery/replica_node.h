/*
 * Runs a replica node: a cluster member that has replicas of its own streams, of those that it
 * keeps, and of those that it has taken over. It ties together a log, a session with each
 * coordinator, and the replicas. It also decides whether the node is available as a keeper.
 *
 * deferd is a replica node with a cache on top. nbdsrv runs one when it keeps streams, and that one
 * joins the server like any other node. `deferctl recover --log` runs one in the name of a lost
 * client.
 */
#pragma once

#include "recovery/local_log.h"
#include "recovery/membership.h"

struct replica_node;

struct replica_node_options {
    const struct conf *conf;
    const struct conf_node *node;
    struct link_pool *links;
    struct page_pool *pages;
    uint64_t ram_pages;     /* for unlogged data */
    bool is_offline_replay; /* creates no log, takes no new role, never displaces a live node */

    /* For a cache on top; else NULL. */
    const struct volume_handler *handler;
    /* Called when anything has changed that a request may be waiting for. */
    void (*changed)(struct replica_node *replica_node);
    struct io_task *ram_watcher; /* runs when replica_node_ram_pages() has changed */
};

/* Other modules may read its fields, and add to the counters. */
struct replica_node {
    struct replica_node_options options;
    struct io *io;
    struct hello hello;
    struct counters counters;
    struct local_log local;
    struct memberships memberships;
    struct replicas replicas;
    struct keeper_links keeper_links;
    struct keeper keeper;
    struct destage_pool destage;
    struct io_task review;
};

/* Needs a zeroed `replica_node`. Opens and scans the log, which blocks, and reserves its pages. */
bool replica_node_open(struct replica_node *replica_node,
                       const struct replica_node_options *options, struct failure *failure);

void replica_node_join(struct replica_node *replica_node);

/* Call after a config reload. */
void replica_node_follow_conf(struct replica_node *replica_node);

/* Accepts or refuses a LINK_KEEPER or LINK_REPAIR. */
void replica_node_take_link(struct replica_node *replica_node, struct link *link,
                            const struct hello *hello);

/* Whether a stream opened now would have a log and a keeper, as far as its mode needs them. */
bool replica_node_can_open(const struct replica_node *replica_node,
                           const struct member_volume *volume);

/* How many pages the streams and the pinned blocks use. */
static inline uint64_t replica_node_ram_pages(const struct replica_node *replica_node)
{
    return replica_node->local.streams.credit.used.pages +
           replica_node->keeper_links.parity_writer.count;
}

/* From now on it opens no stream, and is not available as a keeper. */
void replica_node_refuse_roles(struct replica_node *replica_node);

/* Schedules a review of the node's roles and streams. */
void replica_node_wake(struct replica_node *replica_node);

/* For shutdown: does both of the above, and takes one step towards ending all keeper roles and
 * logging all replicas. Returns whether that is complete. */
bool replica_node_park(struct replica_node *replica_node);
