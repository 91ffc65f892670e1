/*
 * The terms (conf/fingerprint.h) on which a node joins. After its config has grown, it keeps to the
 * old ones until the server has agreed to the new. So nodes can take a new config in any order.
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

/* Sets the hello's terms. The session need not have started. */
void config_sync_init(struct config_sync *config_sync, const struct conf *conf,
                      const struct conf_coordinator *coordinator, struct session *session,
                      struct hello *hello);

/* Asks the server, again and again, to agree to the config as it is now. */
void config_sync_seek(struct config_sync *config_sync);

void config_sync_take_answer(struct config_sync *config_sync,
                             const struct fingerprint_reply_message *reply);
