/*
 * A roster is the server's durable record of one stream: who holds its copies. It is the only
 * authority on that. A node keeps a copy for exactly as long as a roster names it.
 *
 * Every number in it comes from the server's one epoch counter, so none is ever used twice.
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
    REPLICA_SET_OPENING = 1,  /* no write has been answered yet */
    REPLICA_SET_ACTIVE = 2,   /* the owner is the writer */
    REPLICA_SET_PROMOTED = 3, /* the owner took it over, and only destages it */
};

/* One node's copy of a stream. Its epoch names it in that node's log; 0 means there is none. */
struct slot {
    char node[NAME_BYTES];
    uint64_t replica_id;
};

struct replica_set {
    uint64_t volume_id, stream_id;
    uint64_t generation; /* rises with every change */
    uint64_t epoch;      /* what the owner must show to destage; rises with every takeover */
    uint64_t primary_incarnation; /* 0 once it has resigned */
    uint64_t sealed_sequence;     /* the writer's records up to here were kept; those after, not */
    enum replica_set_state state;
    struct mode mode;
    char writer[NAME_BYTES];
    struct slot primary;
    struct slot keeper;        /* holds every answered write */
    struct slot candidate;     /* is being filled, and counts for nothing yet */
    struct slot repair_source; /* is out of date, but may have what the owner's copy lacks */
};

/* What an owner can ask for in a SET_CHANGE. */
enum set_change {
    CHANGE_PROPOSE = 1, /* a candidate */
    CHANGE_CONFIRM = 2, /* the candidate is complete, and replaces the keeper */
    CHANGE_CLOSE = 3,   /* all is durable on the backing store */
    CHANGE_RESIGN = 4,  /* the owner's log fails: let the keeper take over */
    CHANGE_DISMISS = 5, /* a heir goes on without its keeper */
};

void replica_set_encode(const struct replica_set *replica_set, struct encoder *encoder);

/* Sets the decoder's `failed` if the roster is malformed. */
void replica_set_decode(struct replica_set *replica_set, struct decoder *decoder);

static inline bool slot_is(const struct slot *slot, const char *node)
{
    return slot->replica_id != 0 && strcmp(slot->node, node) == 0;
}

/* Empties every seat. */
void replica_set_close(struct replica_set *replica_set);

/* Whether the node has a seat, or wrote the stream. */
bool replica_set_concerns(const struct replica_set *replica_set, const char *node);

/* The seat with this epoch, or NULL. */
const struct slot *replica_set_find_slot(const struct replica_set *replica_set,
                                         uint64_t replica_id);
