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
    ROSTER_BYTES = 6 * 8 + 4 * 2 + NAME_BYTES + 4 * (NAME_BYTES + 8),
    ROSTERS_MAX = 1024, /* at one server; further writers write through */
};

enum roster_state {
    ROSTER_CLOSED = 0,
    ROSTER_OPENING = 1,   /* no write has been answered yet */
    ROSTER_ACTIVE = 2,    /* the owner is the writer */
    ROSTER_INHERITED = 3, /* the owner took it over, and only destages it */
};

/* One node's copy of a stream. Its epoch names it in that node's log; 0 means there is none. */
struct seat {
    char node[NAME_BYTES];
    uint64_t epoch;
};

struct roster {
    uint64_t volume_id, stream_id;
    uint64_t generation;      /* rises with every change */
    uint64_t epoch;           /* what the owner must show to destage; rises with every takeover */
    uint64_t owner_life;      /* 0 once it has resigned */
    uint64_t sealed_sequence; /* the writer's records up to here were kept; those after, not */
    enum roster_state state;
    struct mode mode;
    char writer[NAME_BYTES];
    struct seat owner;
    struct seat keeper;    /* holds every answered write */
    struct seat candidate; /* is being filled, and counts for nothing yet */
    struct seat donor;     /* is out of date, but may have what the owner's copy lacks */
};

/* What an owner can ask for in a SET_CHANGE. */
enum roster_change {
    CHANGE_PROPOSE = 1, /* a candidate */
    CHANGE_CONFIRM = 2, /* the candidate is complete, and replaces the keeper */
    CHANGE_CLOSE = 3,   /* all is durable on the backing store */
    CHANGE_RESIGN = 4,  /* the owner's log fails: let the keeper take over */
    CHANGE_DISMISS = 5, /* a heir goes on without its keeper */
};

void roster_encode(const struct roster *roster, struct encoder *encoder);

/* Sets the decoder's `failed` if the roster is malformed. */
void roster_decode(struct roster *roster, struct decoder *decoder);

static inline bool seat_is(const struct seat *seat, const char *node)
{
    return seat->epoch != 0 && strcmp(seat->node, node) == 0;
}

/* Empties every seat. */
void roster_close(struct roster *roster);

/* Whether the node has a seat, or wrote the stream. */
bool roster_concerns(const struct roster *roster, const char *node);

/* The seat with this epoch, or NULL. */
const struct seat *roster_find_seat(const struct roster *roster, uint64_t epoch);
