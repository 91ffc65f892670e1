/* Messages of the cooperative cache. Payloads named `locations` and `updates` are lists from
 * block_location.h. */
#pragma once

#include "cluster/messages/block_location.h"
#include "cluster/messages/payload.h"

/* Between a client and the server's directory. */

/* Lists block locations. Clients also send it to each other. */
struct hints_message {
    uint64_t volume_id;
    uint64_t request_id; /* of the read or LOOKUP whose answer follows, or 0 */
    struct payload locations;
};

/* The holder in each location is the client that gets the block if it is a singlet. */
struct evicted_message {
    uint64_t volume_id;
    struct payload locations;
};

struct singlets_message {
    uint64_t volume_id;
    struct payload are_singlets; /* a byte for each block of the EVICTED */
};

/* This holder has not answered the client's lookup in time. */
struct suspect_message {
    uint32_t holder;
};

struct moved_message {
    bool wants_sole; /* tell a holder that is left with the only copy */
    struct payload updates;
};

/* The client now has the only copy. */
struct sole_message {
    uint64_t volume_id, offset, version;
};

struct using_message {
    uint64_t volume_id;
    bool is_open;
};

struct users_message {
    uint64_t volume_id;
    struct client_set users; /* that have the volume open */
};

/* Between clients. A client's *oldest age* is the age of the block that a FORWARD would displace
 * there. It is UINT32_MAX if the client has free RAM, and 0 if no block may be displaced. */

struct lookup_message {
    uint64_t volume_id, lookup_id, offset, version;
    bool wants_hints;
};

struct found_message {
    uint64_t lookup_id;
    bool is_master;
    struct payload data;
};

struct missed_message {
    uint64_t lookup_id;
    uint16_t next_holder; /* or 0 */
};

/* Offers a block to another client. On a direct link, it offers it to the server's cache. */
struct forward_message {
    uint64_t volume_id, offset, version;
    uint32_t forward_count; /* including this one */
    uint32_t age_ms;        /* of the block */
    uint32_t oldest_age_ms; /* of the sender */
    struct payload data;
};

struct age_message {
    uint32_t oldest_age_ms;
};
