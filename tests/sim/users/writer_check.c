#include "tests/sim/users/writer_check.h"

enum {
    RELEASE_US = 1000000 /* the longest that a close takes to reach the server, with no fault */
};

static bool may_move_elsewhere(const struct writer_check *check, size_t host, uint64_t since_us)
{
    for (size_t other = 0; other < WRITER_HOSTS_MAX; other++) {
        if (other != host && check->hosts[other].named_until_us >= since_us)
            return true;
    }
    return false;
}

/* Whether nothing since then allows another host to take over from this one. */
static bool is_secure(const struct writer_check *check, size_t host, uint64_t since_us,
                      uint64_t troubled_us)
{
    return check->hosts[host].closed_us < since_us && troubled_us < since_us &&
           !may_move_elsewhere(check, host, since_us);
}

bool writer_check_is_barred(const struct writer_check *check, struct checked_write write)
{
    const struct host_facts *own = &check->hosts[write.host];

    return own->is_replaced && write.sent_us > own->replaced_us &&
           own->pardoned_us < own->sent_us &&
           !(own->may_have_been_moved && own->closed_us >= own->sent_us);
}

static void replace(struct writer_check *check, size_t host, uint64_t now_us)
{
    struct host_facts *old = &check->hosts[host];

    old->holds = false;
    old->is_replaced = old->closed_us < old->sent_us;
    old->replaced_us = now_us;
    old->may_have_been_moved = may_move_elsewhere(check, host, old->sent_us);
    check->takeover_count += old->is_replaced;
}

bool writer_check_acknowledged(struct writer_check *check, struct checked_write write,
                               struct failure *failure)
{
    struct host_facts *own = &check->hosts[write.host];

    if (writer_check_is_barred(check, write))
        return FAIL(failure, "it was replaced as the writer while it had users");
    for (size_t host = 0; host < WRITER_HOSTS_MAX; host++) {
        const struct host_facts *other = &check->hosts[host];

        if (host == write.host || !other->holds || other->acknowledged_us >= write.sent_us)
            continue;
        if (is_secure(check, host, other->sent_us, write.troubled_us))
            return FAIL(failure, "host %zu is the writer, and has users", host);
        replace(check, host, write.now_us);
    }
    /* A write from before the takeover may be acknowledged after it. */
    if (own->is_replaced && write.sent_us <= own->replaced_us)
        return true;
    /* A write that was sent after the move has used it up. */
    if (own->moved_to_us && write.sent_us > own->moved_to_us &&
        !(check->unconfirmed & bit(write.host)))
        own->named_until_us = min_u64(own->named_until_us, write.now_us);
    own->holds = true;
    own->is_replaced = false;
    own->sent_us = max_u64(own->sent_us, write.sent_us);
    own->acknowledged_us = write.now_us;
    return true;
}

bool writer_check_refused(struct writer_check *check, struct checked_write write,
                          struct failure *failure)
{
    const struct host_facts *own = &check->hosts[write.host];

    check->refusal_count++;
    if (own->holds && write.sent_us > own->acknowledged_us &&
        is_secure(check, write.host, own->sent_us, write.troubled_us))
        return FAIL(failure, "it is the writer");
    /* A move to the writer changes nothing, even if its release is already on the way. */
    if (own->moved_to_us && write.sent_us > own->moved_to_us &&
        own->closed_us + RELEASE_US < own->moved_to_us &&
        is_secure(check, write.host, own->moved_to_us + 1, write.troubled_us))
        return FAIL(failure, "the volume has been moved to it");
    return true;
}

void writer_check_note_close(struct writer_check *check, size_t host, uint64_t now_us)
{
    check->hosts[host].closed_us = now_us;
}

void writer_check_note_reboot(struct writer_check *check, size_t host, uint64_t now_us)
{
    check->hosts[host].closed_us = now_us;
    check->hosts[host].pardoned_us = max_u64(check->hosts[host].pardoned_us, now_us);
}

void writer_check_begin_command(struct writer_check *check, enum writer_command command,
                                size_t host)
{
    struct host_facts *named = &check->hosts[host];

    if (command != WRITER_UNFENCE)
        named->moved_to_us = 0;
    if (command != WRITER_CANCEL)
        named->pardoned_us = UINT64_MAX;
    if (command == WRITER_MOVE)
        named->named_until_us = UINT64_MAX;
}

void writer_check_end_command(struct writer_check *check, enum writer_command command, size_t host,
                              bool has_succeeded, uint64_t now_us)
{
    struct host_facts *named = &check->hosts[host];

    if (!has_succeeded)
        check->unconfirmed |= bit(host);
    if (check->unconfirmed)
        return;
    named->pardoned_us = min_u64(named->pardoned_us, now_us);
    for (size_t other = 0; other < WRITER_HOSTS_MAX && command != WRITER_UNFENCE; other++) {
        if ((other == host) == (command == WRITER_CANCEL))
            check->hosts[other].named_until_us =
                min_u64(check->hosts[other].named_until_us, now_us);
    }
    if (command == WRITER_MOVE)
        named->moved_to_us = now_us;
}

void writer_check_settle(struct writer_check *check, uint64_t now_us)
{
    for (size_t host = 0; host < WRITER_HOSTS_MAX; host++)
        check->hosts[host].pardoned_us = min_u64(check->hosts[host].pardoned_us, now_us);
    check->unconfirmed = 0;
}
