/* The life cycle of a stream's owner. primary_state.c has all of its transitions. */
#pragma once

#include <stdbool.h>

enum owner_state {
    OWNER_OPENING,   /* waits for its first cut, its first keeper, and the roster that confirms them
                      */
    OWNER_RESYNCING, /* copies its dirty data to a new keeper, and takes no write */
    OWNER_REPLICATING, /* takes writes, and sends them to its keeper */
    OWNER_NO_KEEPER,   /* takes no write, and destages until it finds a keeper or is empty */
    OWNER_UNPROTECTED, /* takes writes under `protection = "none"` */
    OWNER_CLOSING,     /* takes no more writes, destages all, and then closes the stream */
    OWNER_RECOVERING,  /* the same for a stream that it has taken over */
};

enum owner_event {
    OWNER_OPENED,             /* the roster has become active */
    OWNER_OPENED_UNPROTECTED, /* the same for a stream that needs no keeper */
    OWNER_KEEPER_PROPOSED,
    OWNER_KEEPER_CONFIRMED,
    OWNER_KEEPER_LOST,
    OWNER_FINISHED, /* it is drained or idle, its log fails, or its node is stopping */
};

enum owner_state owner_state_after(enum owner_state state, enum owner_event event);

/* Whether the stream will never take a write again. */
static inline bool owner_state_is_final(enum owner_state state)
{
    return state == OWNER_CLOSING || state == OWNER_RECOVERING;
}
