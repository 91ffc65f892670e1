/*
 * The terms (conf/fingerprint.h) on which a node joins. After its config has grown, it keeps to the
 * old ones until the server has agreed to the new. So nodes can take a new config in any order.
 */
#pragma once

#include "cluster/session.h"
#include "conf/fingerprint.h"

struct consent {
    uint64_t proposal_id, agreed_id; /* each reload is a proposal; 0 is the config at the start */
    struct failure obstacle;         /* why the server has not agreed to the last one; or empty */

    const struct conf *conf;
    const struct conf_authority *authority;
    struct session *session;
    struct hello *hello;
    struct io_timer repeat;
    uint8_t terms[TERMS_BYTES_MAX];
};

/* Sets the hello's terms. The session need not have started. */
void consent_init(struct consent *consent, const struct conf *conf,
                  const struct conf_authority *authority, struct session *session,
                  struct hello *hello);

/* Asks the server, again and again, to agree to the config as it is now. */
void consent_seek(struct consent *consent);

void consent_take_answer(struct consent *consent, const struct fingerprint_reply_message *reply);
