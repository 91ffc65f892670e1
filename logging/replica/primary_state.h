/* The state machine of a stream's primary. primary_state.c has all of its transitions. */
#pragma once

#include <stdbool.h>

enum primary_state {
    /* Waits for its first checkpoint, its first keeper, and the replica set that confirms them. */
    PRIMARY_OPENING,
    PRIMARY_RESYNCING,   /* copies its dirty data to a new keeper, and takes no write */
    PRIMARY_REPLICATING, /* takes writes, and sends them to its keeper */
    PRIMARY_NO_KEEPER,   /* takes no write, and destages until it finds a keeper or is empty */
    PRIMARY_UNPROTECTED, /* takes writes under `protection = "none"` */
    PRIMARY_CLOSING,     /* takes no more writes, destages all, and then closes the stream */
    PRIMARY_RECOVERING,  /* the same for a stream that it has taken over */
};

enum primary_event {
    PRIMARY_OPENED,             /* the replica set has become active */
    PRIMARY_OPENED_UNPROTECTED, /* the same for a stream that needs no keeper */
    PRIMARY_KEEPER_PROPOSED,
    PRIMARY_KEEPER_CONFIRMED,
    PRIMARY_KEEPER_LOST,
    PRIMARY_FINISHED, /* it is drained or idle, its log fails, or its node is stopping */
};

enum primary_state primary_state_after(enum primary_state state, enum primary_event event);

/* Whether the stream will never take a write again. */
static inline bool primary_state_is_final(enum primary_state state)
{
    return state == PRIMARY_CLOSING || state == PRIMARY_RECOVERING;
}
