/*
 * Agrees with the server on the config fingerprint (conf/fingerprint.h) with which a node joins.
 * After a reload, the node keeps the old fingerprint until the server has agreed to the new one. So
 * nodes can reload in any order.
 */
#pragma once

#include "cluster/session.h"
#include "conf/fingerprint.h"

struct config_sync {
    uint64_t proposal_id, agreed_id; /* each reload is a proposal; 0 is the config at the start */
    struct failure obstacle;         /* why the server has not agreed to the last one; or empty */

    const struct conf *conf;
    const struct conf_coordinator *coordinator;
    struct session *session;
    struct hello *hello;
    struct io_timer repeat;
    uint8_t fingerprint[FINGERPRINT_BYTES_MAX];
};

/* Sets the fingerprint in `hello`. The session need not have started. */
void config_sync_init(struct config_sync *config_sync, const struct conf *conf,
                      const struct conf_coordinator *coordinator, struct session *session,
                      struct hello *hello);

/* Proposes the current config to the server, and repeats that until the server agrees. */
void config_sync_propose(struct config_sync *config_sync);

void config_sync_take_answer(struct config_sync *config_sync,
                             const struct fingerprint_reply_message *reply);
