/* What a stream's owner needs of its node, and what it tells the writer. */
#pragma once

#include "logging/replica/destage.h"
#include "logging/replica/keeper_links.h"

/* What a node's owners of one authority's streams use. */
struct primary_context {
    struct conf_coordinator coordinator;
    struct session *session;
    struct keeper_links *keeper_links;
    struct destage_pool *destage;
    const struct conf *conf;
};

/* How a stream ended, for the writer's requests that were still waiting. */
struct stream_ending {
    uint64_t kept_sequence; /* writes up to here are safe with another node or the backing store */
    uint64_t void_sequence; /* those after this have had no effect; those between may have */
};

/* The writer's cache and leases. An inherited stream has none. */
struct primary_observer {
    /* A sequence number or the credit may have moved. */
    void (*changed)(struct primary_observer *observer);
    /* The range has left the stream for the backing store. */
    void (*cleaned)(struct primary_observer *observer, struct range range);
    /* Whether that must not happen yet. Call primary_wake() once it may. */
    bool (*needs)(struct primary_observer *observer, struct range range);
    /* Write no more in `core`, nor in as much of `room` around it as is idle, and narrow `room` to
     * that. Returns how many grants have come in this session. */
    uint64_t (*give_up)(struct primary_observer *observer, struct range core, struct range *room);
    struct page *(*cached)(struct primary_observer *observer, uint64_t block);
    void (*ended)(struct primary_observer *observer, const struct stream_ending *ending);
};
