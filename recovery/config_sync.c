#include "recovery/config_sync.h"

#include <stdio.h>

enum {
    REPEAT_MS = 200
};

static void adopt_terms(struct consent *consent)
{
    consent->hello->terms =
        payload_of(consent->terms, terms_encode(consent->conf, consent->authority, consent->terms));
    consent->agreed_id = consent->proposal_id;
    consent->obstacle.text[0] = '\0';
}

static void propose(struct io_timer *timer)
{
    struct consent *consent = container_of(timer, struct consent, repeat);
    struct session *session = consent->session;
    uint8_t bytes[TERMS_BYTES_MAX];
    size_t length = terms_encode(consent->conf, consent->authority, bytes);

    if (session->is_up)
        session_send(session, MESSAGE(fingerprint, .proposal_id = consent->proposal_id,
                                      .terms = payload_of(bytes, length)));
    io_timer_set(session->io, timer, io_now_ms(session->io) + REPEAT_MS);
}

void consent_init(struct consent *consent, const struct conf *conf,
                  const struct conf_authority *authority, struct session *session,
                  struct hello *hello)
{
    *consent = (struct consent){.conf = conf,
                                .authority = authority,
                                .session = session,
                                .hello = hello,
                                .repeat.fire = propose};
    adopt_terms(consent);
}

void consent_seek(struct consent *consent)
{
    consent->proposal_id++;
    propose(&consent->repeat);
}

void consent_take_answer(struct consent *consent, const struct fingerprint_reply_message *reply)
{
    struct io *io = consent->session->io;
    struct failure obstacle;

    if (reply->proposal_id != consent->proposal_id)
        return;
    if (reply->difference.length == 0) {
        if (consent->obstacle.text[0])
            diag(io, DIAG_INFO, "the server agrees with the new config now");
        io_timer_cancel(io, &consent->repeat);
        adopt_terms(consent);
        return;
    }
    failure_set(&obstacle,
                "the server does not agree with the new config of %s yet: %.*s; give "
                "nbdsrv the same one, and reload it",
                consent->hello->from, (int)reply->difference.length,
                (const char *)reply->difference.bytes);
    if (strcmp(obstacle.text, consent->obstacle.text) != 0)
        diag(io, DIAG_WARNING, "%s", obstacle.text);
    consent->obstacle = obstacle;
}
