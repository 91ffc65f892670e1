/* Simulates NBD clients ("users"). Each has one connection to one node, and checks every reply. */
#pragma once

#include "nbd/protocol.h"
#include "tests/sim/world.h"

struct user_profile {
    size_t node, volume;
    size_t depth;
    uint64_t start, length; /* the part of the volume that it uses */
    uint64_t longest_bytes;
    uint64_t read_percent, flush_percent, zero_percent, fua_percent;
    uint64_t flush_period; /* if not 0, it sends a FLUSH after this many other requests */
    uint64_t pause_ms;     /* if not 0, replaces any nonzero pause from users_set_pace() */
    bool overlaps;         /* it may overwrite its own writes before they are acknowledged */
    bool is_aligned;       /* requests are aligned to blocks */
    bool is_sequential;
    bool is_large;      /* any request may reach `longest_bytes`, instead of one in ten */
    bool is_structured; /* it uses structured replies, and also sends block status and prefetches */
};

void user_add(struct world *world, const struct user_profile *profile);

/* Each user sends a batch of up to `depth` requests about every `pause_ms`. 0 stops the load. */
void users_set_pace(struct world *world, uint64_t pause_ms);
void users_set_pace_at(struct world *world, size_t node, uint64_t pause_ms);

/* Makes one user of each volume read the whole volume. */
void users_read_all(struct world *world);

/* Makes each of the node's users read the start of its range, once it has nothing in flight. */
void users_read_back(struct world *world, size_t node);

/* Reads these blocks one by one, and returns when that is done. The connection stays open. */
void user_read_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                      uint64_t count);

/* Like user_read_blocks(), but writes the blocks in requests of 64 KiB. */
void user_write_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                       uint64_t count);

/* Like user_read_blocks(), but sends a single `command` to the first volume. */
void user_send_one(struct world *world, size_t node, enum nbd_command command, uint64_t first,
                   uint64_t count);

/* Adds a user that reads one block. Does not wait for the read. */
void user_add_one_read(struct world *world, size_t node, size_t volume, uint64_t block);

/* The node's users close their connections. A user reconnects only when user_read_blocks(),
 * user_write_blocks() or user_send_one() uses it. */
void users_leave(struct world *world, size_t node);

/* Returns the age of the oldest request that this node's users have in flight to the volume. */
uint64_t users_wait_ms(const struct world *world, size_t node, size_t volume);

/* Returns all that the user with this index has had acknowledged. */
struct user_work user_work(const struct world *world, size_t index);

/* Call this when the node starts with this config, or has reloaded it. */
void users_note_limits(struct world *world, size_t node, const struct conf *conf);

bool users_are_idle(const struct world *world);

/* Call this when the node's host goes down. Its users go down too, and see no more replies. */
void users_disconnect(struct world *world, size_t node);

/* The user reconnects later. The daemon goes on with the requests that it has already read. */
void user_reset_connection(struct world *world, size_t index);

/* The same for all of the node's users of the volume. */
void users_reset_connections(struct world *world, size_t node, size_t volume);

/* Records a write-through that a client has sent to a server. */
void users_note_write_through(struct world *world, const struct tapped_message *message);

/* A write that was in flight at a disconnect can take effect until its node is fenced. Its cells
 * therefore stay busy in the oracle until this call. */
void users_end_orphaned_writes(struct world *world);

/* Lets the existing users finish their requests, and stops their random load permanently. */
void users_retire(struct world *world);

void users_free(struct world *world);
