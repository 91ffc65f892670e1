/*
 * Checks the first volume of a world for the rules of `writers = "one"` in docs/one-writer.md. It
 * knows only what the users and the operator have done and seen.
 *
 * All servers count as one host. A host *holds* the volume from an acknowledged write until another
 * host has one that was sent later. It is then *replaced*.
 */
#pragma once

#include "base/error_text.h"

enum {
    WRITER_HOSTS_MAX = 9
};

/* Times are in µs. UINT64_MAX means that the event may still be to come. */
struct host_facts {
    bool holds, is_replaced, may_have_been_moved;
    uint64_t sent_us, acknowledged_us; /* of its last acknowledged write */
    uint64_t replaced_us;
    uint64_t closed_us;      /* when it may last have been without users */
    uint64_t pardoned_us;    /* when a reboot, a move or an unfence may last have ended a refusal */
    uint64_t named_until_us; /* until when a move may have named it as the next writer */
    uint64_t moved_to_us;    /* when a move to it was last confirmed, or 0 */
};

/* Ready when zeroed. */
struct writer_check {
    struct host_facts hosts[WRITER_HOSTS_MAX];
    uint64_t unconfirmed; /* bit mask of the hosts that an unanswered command has named */
    uint64_t takeover_count, refusal_count;
};

struct checked_write {
    size_t host;
    uint64_t sent_us, now_us;
    uint64_t troubled_us; /* until when a fault may have made a lease run out */
};

/* Each returns false if the reply breaks a rule. */
bool writer_check_acknowledged(struct writer_check *check, struct checked_write write,
                               struct failure *failure);
bool writer_check_refused(struct writer_check *check, struct checked_write write,
                          struct failure *failure);

/* Whether the write must be refused, and so must have no effect. */
bool writer_check_is_barred(const struct writer_check *check, struct checked_write write);

void writer_check_note_close(struct writer_check *check, size_t host, uint64_t now_us);
void writer_check_note_reboot(struct writer_check *check, size_t host, uint64_t now_us);

enum writer_command {
    WRITER_MOVE,
    WRITER_CANCEL,
    WRITER_UNFENCE,
};

/* If a command gets no answer, it may take effect at any time until writer_check_settle(). */
void writer_check_begin_command(struct writer_check *check, enum writer_command command,
                                size_t host);
void writer_check_end_command(struct writer_check *check, enum writer_command command, size_t host,
                              bool has_succeeded, uint64_t now_us);
void writer_check_settle(struct writer_check *check, uint64_t now_us);
