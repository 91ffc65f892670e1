/* Declares what a stream's primary needs from its node, and the callbacks to the writer. */
#pragma once

#include "logging/replica/destage.h"
#include "logging/replica/keeper_links.h"

/* Shared by a node's primaries for the streams of one coordinator. */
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
    uint64_t void_sequence; /* later writes had no effect; those in between are in doubt */
};

/* Callbacks to the writer's cache and leases. A promoted keeper has no observer. */
struct primary_observer {
    /* A sequence number or the credit may have changed. */
    void (*changed)(struct primary_observer *observer);
    /* The range has been destaged, and is no longer in the stream. */
    void (*cleaned)(struct primary_observer *observer, struct range range);
    /* Follows `cleaned`, with what was written to the store. Newer data may still be dirty. */
    void (*destaged)(struct primary_observer *observer, const struct op *op);
    /* Whether the range must stay in the stream for now. Call primary_wake() when that ends. */
    bool (*needs)(struct primary_observer *observer, struct range range);
    /* The writer must stop writing in `core`, and in the idle part of `room` around it. It narrows
     * `room` to that part. Returns how many grants it has received in this session. */
    uint64_t (*give_up)(struct primary_observer *observer, struct range core, struct range *room);
    struct page *(*cached)(struct primary_observer *observer, uint64_t block);
    void (*ended)(struct primary_observer *observer, const struct stream_ending *ending);
};
