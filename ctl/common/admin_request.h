/*
 * Sends a request, such as a drain, to every coordinator that it concerns. The
 * request goes to all servers that can run a coordinator. It is repeated while none of them serves
 * the volume but one of them still might.
 */
#pragma once

#include "conf/coordinator.h"
#include "ctl/common/query.h"

struct request_target;

struct admin_request {
    /* Valid once the request is done. `text` holds the coordinators' replies. `result` and
     * `failure` come from the first coordinator that failed. */
    bool has_failed;
    int result;
    char *text;
    struct failure failure;

    struct admin_client *admin;
    enum message_type type;
    const char *argument, *host;
    struct request_target *targets;
    size_t target_count;
};

/* Sends MESSAGE_ADMIN_DRAIN or MESSAGE_CACHE_DROP with a volume name or "", or
 * MESSAGE_ADMIN_DISCARD with a node name. `argument` must outlive the request. */
void admin_request_start(struct admin_request *request, struct admin_client *admin,
                         enum message_type type, const char *argument);

/* Sends a request of any type to one coordinator. */
void admin_request_start_at(struct admin_request *request, struct admin_client *admin,
                            const struct conf_coordinator *coordinator, enum message_type type,
                            const char *argument);

/* The same for a command about a volume's writer, which also names a host. */
void admin_request_start_for_host(struct admin_request *request, struct admin_client *admin,
                                  const struct conf_coordinator *coordinator,
                                  enum message_type type, const char *volume, const char *host);

/* Runs the loop until the request is done, for at most `duration_ms`. Returns whether it is
 * done. */
bool admin_request_wait(struct admin_request *request, uint64_t duration_ms);

/* Prints `text`, and overwrites it in the process. */
void admin_request_print(struct admin_request *request);

void admin_request_free(struct admin_request *request);
