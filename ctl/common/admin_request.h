/*
 * A drain, a discard or an acceptance, put to every authority that it concerns. It asks all of an
 * authority's servers, and asks again for as long as none of them serves the volume but one of them
 * might.
 */
#pragma once

#include "conf/coordinator.h"
#include "ctl/common/query.h"

struct plea;

struct petition {
    /* Once it is done. `text` is what the authorities have said, and `failure` is of the first that
     * has failed. */
    bool has_failed;
    char *text;
    struct failure failure;

    struct asker *asker;
    enum message_type type;
    const char *argument;
    struct plea *pleas;
    size_t plea_count;
};

/* MESSAGE_ADMIN_DRAIN with a volume or "", or MESSAGE_ADMIN_DISCARD with a node. The name must
 * outlive it. */
void petition_start(struct petition *petition, struct asker *asker, enum message_type type,
                    const char *argument);

/* Any request, to this authority alone. */
void petition_start_at(struct petition *petition, struct asker *asker,
                       const struct conf_authority *authority, enum message_type type,
                       const char *argument);

/* Runs the loop until it is done, or for at most so long. Returns whether it is done. */
bool petition_wait(struct petition *petition, uint64_t duration_ms);

/* Prints `text`, and spoils it. */
void petition_print(struct petition *petition);

void petition_free(struct petition *petition);
