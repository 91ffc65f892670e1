/*
 * Defines the replica set: the server's durable record of which nodes hold the replicas of one
 * stream. It is the only source of truth for that. A node keeps a replica for exactly as long as a
 * replica set names it.
 *
 * Stream ids, replica ids, generations and epochs all come from the coordinator's id counter, so
 * none is ever reused.
 */
#pragma once

#include "base/codec.h"
#include "base/volume_mode.h"

enum {
    REPLICA_SET_BYTES = 6 * 8 + 4 * 2 + NAME_BYTES + 4 * (NAME_BYTES + 8),
    STREAMS_MAX = 1024, /* at one server; further writers write through */
};

enum replica_set_state {
    REPLICA_SET_CLOSED = 0,
    REPLICA_SET_OPENING = 1,  /* no write has been acknowledged yet */
    REPLICA_SET_ACTIVE = 2,   /* the primary is the writer */
    REPLICA_SET_PROMOTED = 3, /* the primary took the stream over, and only destages it */
};

/* One node's replica of a stream. `replica_id` identifies it in that node's log, and is 0 if the
 * slot is empty. */
struct slot {
    char node[NAME_BYTES];
    uint64_t replica_id;
};

struct replica_set {
    uint64_t volume_id, stream_id;
    uint64_t generation;          /* rises with every change */
    uint64_t epoch;               /* the primary needs it to destage; rises with every takeover */
    uint64_t primary_incarnation; /* 0 once the primary has resigned */
    uint64_t sealed_sequence;     /* the writer's records were kept up to here, and no further */
    enum replica_set_state state;
    struct mode mode;
    char writer[NAME_BYTES];
    struct slot primary;
    struct slot keeper;        /* holds every acknowledged write */
    struct slot candidate;     /* a new keeper in resync, which does not count yet */
    struct slot repair_source; /* is out of date, but may have data that the primary lacks */
};

/* What a primary can ask for in a SET_CHANGE. */
enum set_change {
    CHANGE_PROPOSE = 1, /* name a candidate */
    CHANGE_CONFIRM = 2, /* the candidate is complete, and replaces the keeper */
    CHANGE_CLOSE = 3,   /* all data is durable on the backing store */
    CHANGE_RESIGN = 4,  /* the primary's log is failing: let the keeper take over */
    CHANGE_DISMISS = 5, /* a promoted keeper continues without a keeper of its own */
};

void replica_set_encode(const struct replica_set *replica_set, struct encoder *encoder);

/* Sets the decoder's `failed` if the replica set is malformed. */
void replica_set_decode(struct replica_set *replica_set, struct decoder *decoder);

static inline bool slot_is(const struct slot *slot, const char *node)
{
    return slot->replica_id != 0 && strcmp(slot->node, node) == 0;
}

/* Marks the replica set closed, and empties every slot. */
void replica_set_close(struct replica_set *replica_set);

/* Whether the node has a slot, or wrote the stream. */
bool replica_set_concerns(const struct replica_set *replica_set, const char *node);

/* The slot with this replica id, or NULL. */
const struct slot *replica_set_find_slot(const struct replica_set *replica_set,
                                         uint64_t replica_id);
