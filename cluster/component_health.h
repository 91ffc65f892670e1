/*
 * Describes the health of something that a node depends on. docs/monitoring.md lists the kinds and
 * states.
 */
#pragma once

#include "base/diag.h"
#include "base/error_text.h"

enum health_kind {
    HEALTH_OF_STORE,
    HEALTH_OF_LOG,
    HEALTH_OF_STATE,
    HEALTH_OF_LINK,
    HEALTH_OF_CONFIG,
};

enum health_state {
    HEALTH_OK,
    HEALTH_AWAY,     /* there is no connection to it */
    HEALTH_HUNG,     /* a request to it has gone unanswered for a lease period */
    HEALTH_MISSING,  /* it cannot be opened */
    HEALTH_FOREIGN,  /* it is not the one that this node knows */
    HEALTH_FULL,     /* it fails writes for lack of space */
    HEALTH_FAILING,  /* it fails writes for another reason */
    HEALTH_DAMAGED,  /* some of its data cannot be read */
    HEALTH_REFUSED,  /* by the other end of a link, or by the node that was to load a config */
    HEALTH_DISPUTED, /* a client or a store has shown that the state is empty or old */
};

extern const char *const health_kind_names[HEALTH_OF_CONFIG + 1];
extern const char *const health_state_names[HEALTH_DISPUTED + 1];

/* A zeroed struct means HEALTH_OK. */
struct health {
    enum health_state state;
    struct failure advice; /* unless it is ok: the object, the cause and the fix */
};

void health_set(struct health *health, enum health_state state, const char *format, ...)
    PRINTF(3, 4);

/* The state of a disk that has failed a write with this negative errno. */
enum health_state health_of_write_error(int result);
