/* Messages of the cooperative cache. Payloads named `locations` and `updates` are lists from
 * block_location.h. */
#pragma once

#include "cluster/messages/block_location.h"
#include "cluster/messages/payload.h"

/* Between a client and the server's directory. */

/* Where blocks are. Clients send it to each other too. */
struct hints_message {
    uint64_t volume_id;
    uint64_t request_id; /* of the read or LOOKUP whose answer follows, or 0 */
    struct payload locations;
};

/* Each holder is where the block goes if it is a singlet. */
struct evicted_message {
    uint64_t volume_id;
    struct payload locations;
};

struct singlets_message {
    uint64_t volume_id;
    struct payload are_singlets; /* a byte for each block of the EVICTED */
};

/* The client has waited for this holder in vain. */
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

/* Between clients. An *oldest age* is that of the block which a FORWARD would displace: UINT32_MAX
 * with RAM to spare, and 0 with none to give. */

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
    uint32_t forward_count; /* with this time */
    uint32_t age_ms;        /* of the block */
    uint32_t oldest_age_ms; /* of the sender */
    struct payload data;
};

struct age_message {
    uint32_t oldest_age_ms;
};
