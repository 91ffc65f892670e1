/* Simulated NBD clients. Each keeps one connection to one node, and has every reply checked. */
#pragma once

#include "nbd/protocol.h"
#include "tests/sim/world.h"

struct user_profile {
    size_t node, volume;
    size_t depth;
    uint64_t start, length; /* the part of the volume that it uses */
    uint64_t longest_bytes;
    uint64_t read_percent, flush_percent, zero_percent, fua_percent;
    uint64_t flush_period; /* if not 0, it sends a FLUSH after so many other requests */
    uint64_t pause_ms;     /* if not 0, it keeps this pace whenever the others have any */
    bool overlaps;         /* it may overwrite its own writes before they are answered */
    bool is_aligned;       /* to blocks */
    bool is_sequential;
    bool is_large;      /* all its requests may be of the longest, and not just one in ten */
    bool is_structured; /* it asks for block status and prefetching too */
};

void user_add(struct world *world, const struct user_profile *profile);

/* Each user sends up to its depth of requests at a time, about this often; with 0, none. */
void users_set_pace(struct world *world, uint64_t pause_ms);
void users_set_pace_at(struct world *world, size_t node, uint64_t pause_ms);

/* Has one user of each volume read all of it. */
void users_read_all(struct world *world);

/* Has each of the node's users read the start of its part, once it has nothing else in flight. */
void users_read_back(struct world *world, size_t node);

/* Reads these blocks one by one, and returns when that is done. The connection stays open. */
void user_read_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                      uint64_t count);

/* The same, in writes of 64 KiB. */
void user_write_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                       uint64_t count);

/* The same, in one request to the first volume. */
void user_send_one(struct world *world, size_t node, enum nbd_command command, uint64_t first,
                   uint64_t count);

/* Does not wait for it. */
void user_add_one_read(struct world *world, size_t node, size_t volume, uint64_t block);

/* The node's users close their connections, until that is called for them again. */
void users_leave(struct world *world, size_t node);

/* How long the oldest request for the volume has waited, among those of this node's users. */
uint64_t users_wait_ms(const struct world *world, size_t node, size_t volume);

bool users_are_idle(const struct world *world);

/* The node's host is going down, and its users with it: they see no more replies. */
void users_disconnect(struct world *world, size_t node);

/* The user connects again, and the daemon goes on with the requests that it has read. */
void user_reset_connection(struct world *world, size_t index);

/* Takes a write-through that a client has sent to a server. */
void users_note_write_through(struct world *world, const struct tapped_message *message);

/* A write that was in flight then can land until its node is fenced, so its cells stay busy until
 * this call. */
void users_end_limbo(struct world *world);

/* Lets the users that there are finish, and keeps them from starting again. */
void users_retire(struct world *world);

void users_free(struct world *world);
