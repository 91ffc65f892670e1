/*
 * A drain, a discard or an acceptance, put to every authority that it concerns. It asks all of an
 * authority's servers, and asks again for as long as none of them serves the volume but one of them
 * might.
 */
#pragma once

#include "conf/coordinator.h"
#include "ctl/common/query.h"

struct request_target;

struct admin_request {
    /* Once it is done. `text` is what the authorities have said, and `failure` is of the first that
     * has failed. */
    bool has_failed;
    char *text;
    struct failure failure;

    struct admin_client *admin;
    enum message_type type;
    const char *argument;
    struct request_target *targets;
    size_t target_count;
};

/* MESSAGE_ADMIN_DRAIN with a volume or "", or MESSAGE_ADMIN_DISCARD with a node. The name must
 * outlive it. */
void admin_request_start(struct admin_request *request, struct admin_client *admin,
                         enum message_type type, const char *argument);

/* Any request, to this authority alone. */
void admin_request_start_at(struct admin_request *request, struct admin_client *admin,
                            const struct conf_coordinator *coordinator, enum message_type type,
                            const char *argument);

/* Runs the loop until it is done, or for at most so long. Returns whether it is done. */
bool admin_request_wait(struct admin_request *request, uint64_t duration_ms);

/* Prints `text`, and spoils it. */
void admin_request_print(struct admin_request *request);

void admin_request_free(struct admin_request *request);
