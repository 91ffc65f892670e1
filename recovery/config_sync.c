#include "recovery/config_sync.h"

#include <stdio.h>

enum {
    REPEAT_MS = 200
};

static void adopt_fingerprint(struct config_sync *config_sync)
{
    config_sync->hello->fingerprint = payload_of(
        config_sync->fingerprint,
        fingerprint_encode(config_sync->conf, config_sync->coordinator, config_sync->fingerprint));
    config_sync->agreed_id = config_sync->proposal_id;
    config_sync->obstacle.text[0] = '\0';
}

static void propose(struct io_timer *timer)
{
    struct config_sync *config_sync = container_of(timer, struct config_sync, repeat);
    struct session *session = config_sync->session;
    uint8_t bytes[FINGERPRINT_BYTES_MAX];
    size_t length = fingerprint_encode(config_sync->conf, config_sync->coordinator, bytes);

    if (session->is_up)
        session_send(session, MESSAGE(fingerprint, .proposal_id = config_sync->proposal_id,
                                      .fingerprint = payload_of(bytes, length)));
    io_timer_set(session->io, timer, io_now_ms(session->io) + REPEAT_MS);
}

void config_sync_init(struct config_sync *config_sync, const struct conf *conf,
                      const struct conf_coordinator *coordinator, struct session *session,
                      struct hello *hello)
{
    *config_sync = (struct config_sync){.conf = conf,
                                        .coordinator = coordinator,
                                        .session = session,
                                        .hello = hello,
                                        .repeat.fire = propose};
    adopt_fingerprint(config_sync);
}

void config_sync_propose(struct config_sync *config_sync)
{
    config_sync->proposal_id++;
    propose(&config_sync->repeat);
}

void config_sync_take_answer(struct config_sync *config_sync,
                             const struct fingerprint_reply_message *reply)
{
    struct io *io = config_sync->session->io;
    struct failure obstacle;

    if (reply->proposal_id != config_sync->proposal_id)
        return;
    if (reply->difference.length == 0) {
        if (config_sync->obstacle.text[0])
            diag(io, DIAG_INFO, "the server agrees with the new config now");
        io_timer_cancel(io, &config_sync->repeat);
        adopt_fingerprint(config_sync);
        return;
    }
    failure_set(&obstacle,
                "the server does not agree with the new config of %s yet: %.*s; give "
                "nbdsrv the same one, and reload it",
                config_sync->hello->from, (int)reply->difference.length,
                (const char *)reply->difference.bytes);
    if (strcmp(obstacle.text, config_sync->obstacle.text) != 0)
        diag(io, DIAG_WARNING, "%s", obstacle.text);
    config_sync->obstacle = obstacle;
}
