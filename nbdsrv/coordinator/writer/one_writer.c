#include "nbdsrv/coordinator/writer/one_writer.h"

#include <errno.h>

static struct members *members_of(const struct one_writer *one)
{
    return one->leases->members;
}

static struct io *io_of(const struct one_writer *one)
{
    return one->leases->io;
}

static void wake(struct one_writer *one)
{
    io_soon(io_of(one), &one->pump);
}

static bool is_writer(const struct one_writer *one, const struct member *member)
{
    return strcmp(one->record.writer.name, member->name) == 0;
}

static bool is_saved(const struct one_writer *one)
{
    return one->saved_change >= one->writer_change;
}

/* Changing the record. */

static void note_change(struct one_writer *one)
{
    one->last_change++;
    io_soon(io_of(one), one->save);
    wake(one);
}

static void remove_former(struct one_writer *one, struct former_writer *former)
{
    writer_record_remove_former(&one->record, former);
    note_change(one);
}

static void clear_writer(struct one_writer *one)
{
    one->record.writer = (struct writer_host){0};
    note_change(one);
}

static void set_writer(struct one_writer *one, const struct member *member)
{
    struct writer_record *record = &one->record;

    text_copy(record->writer.name, NAME_BYTES, member->name);
    record->writer.boot_id = member->index ? member->boot_id : 0;
    if (strcmp(record->successor, member->name) == 0)
        record->successor[0] = '\0';
    note_change(one);
    one->writer_change = one->last_change;
}

static void release(struct one_writer *one, const struct member *member)
{
    struct former_writer *former = writer_record_find_former(&one->record, member->name);

    if (is_writer(one, member))
        clear_writer(one);
    if (former && !former->is_fenced)
        remove_former(one, former);
}

/* Replies. */

static void end_request(struct one_writer *one, const struct member *member)
{
    one->request_count -= one->requests[member->index].is_waiting;
    one->requests[member->index] = (struct permission_request){0};
    wake(one);
}

static void allow(struct one_writer *one, struct member *member, bool is_granted)
{
    end_request(one, member);
    if (member->index == 0)
        leases_resume(one->leases);
    else
        member_send(member, MESSAGE(permission_reply, .volume_id = one->leases->volume_id,
                                    .is_granted = is_granted));
}

/* The server's own writes that came after `until_ms` make a new request. */
static void refuse(struct one_writer *one, struct member *member, const struct failure *reason,
                   uint64_t until_ms)
{
    end_request(one, member);
    if (member->index != 0) {
        member_send(member,
                    MESSAGE(permission_reply, .volume_id = one->leases->volume_id,
                            .result = -ENOTWRITER, .reason = payload_of_text(reason->text)));
        return;
    }
    if (diag_is_due(io_of(one), &one->warning_limit))
        diag(io_of(one), DIAG_WARNING, "volume %s: refusing writes, because %s", one->conf->name,
             reason->text);
    leases_refuse_own_writes(one->leases, until_ms);
}

static void refuse_former(struct one_writer *one, struct member *member,
                          const struct former_writer *former)
{
    const char *volume = one->conf->name, *name = member->name;
    struct failure reason;

    if (former->is_fenced)
        failure_set(&reason, FENCED_ADVICE, name, volume, name);
    else
        failure_set(&reason,
                    "it has been moved away from %s; close it there, or run `deferctl volume move "
                    "%s %s`",
                    name, volume, name);
    refuse(one, member, &reason, IO_NEVER);
}

/* Taking over. */

static void take_over(struct one_writer *one, struct member *member, bool fences)
{
    struct writer_record *record = &one->record;
    struct failure reason;

    if (record->former_count == FORMER_WRITERS_MAX) {
        failure_set(&reason,
                    "%s is its writer, and it has no room for more than %d former writers; see "
                    "`deferctl status`, and unfence those that are safe",
                    record->writer.name, FORMER_WRITERS_MAX);
        refuse(one, member, &reason, IO_NEVER);
        return;
    }
    diag(io_of(one), fences ? DIAG_WARNING : DIAG_INFO, "volume %s: %s takes over from %s, %s",
         one->conf->name, member->name, record->writer.name,
         fences ? "which has no lease and is now fenced" : "as `deferctl volume move` has asked");
    record->formers[record->former_count++] = (struct former_writer){record->writer, fences};
    set_writer(one, member);
}

static bool succeeds(const struct one_writer *one, const struct member *member)
{
    return strcmp(one->record.successor, member->name) == 0;
}

/* A process that has no boot id only replays the writer's log, or is of an older release. */
static bool is_gone(const struct member *writer)
{
    return !writer ||
           (writer->index != 0 && (!writer->has_lease || (writer->is_synced && !writer->boot_id)));
}

static void recall(struct one_writer *one, struct member *writer, bool is_forced)
{
    one->recalled = writer;
    one->is_recall_forced = is_forced;
    one->recalled_ms = io_now_ms(io_of(one));
    for (size_t i = 0; i < members_count(members_of(one)); i++)
        one->requests[i].precedes_recall = one->requests[i].is_waiting;
    if (writer->index == 0)
        wake(one);
    else
        member_send(writer, MESSAGE(permission_recall, .volume_id = one->leases->volume_id,
                                    .is_forced = is_forced));
}

/* Unless the writer has released the volume by now, it has users. */
static void end_recall(struct one_writer *one)
{
    struct member *writer = one->recalled;
    struct failure reason;

    one->recalled = NULL;
    wake(one);
    for (size_t i = 0; i < members_count(members_of(one)) && is_writer(one, writer); i++) {
        struct member *member = &members_of(one)->all[i];
        const struct permission_request *request = &one->requests[i];

        if (member == writer || !request->is_waiting)
            continue;
        if (succeeds(one, member)) {
            if (one->is_recall_forced && request->aim == PERMISSION_WRITE)
                take_over(one, member, false);
        } else if (request->precedes_recall && !one->is_recall_forced) {
            failure_set(&reason,
                        "%s is its writer; close it there, or run `deferctl volume move %s %s`",
                        writer->name, one->conf->name, member->name);
            refuse(one, member, &reason, one->recalled_ms);
        }
    }
}

static void decide(struct one_writer *one, struct member *member, enum permission_aim aim)
{
    const struct former_writer *former = writer_record_find_former(&one->record, member->name);
    struct member *writer = members_find(members_of(one), one->record.writer.name);

    if (!one->is_enforced) {
        allow(one, member, true);
    } else if (former) {
        refuse_former(one, member, former);
    } else if (writer == member) {
        /* A grant must not cross the answer to a forced recall. */
        if (is_saved(one) && !(one->recalled == member && one->is_recall_forced))
            allow(one, member, true);
    } else if (!one->record.writer.name[0] && aim != PERMISSION_PROBE) {
        set_writer(one, member);
    } else if (aim != PERMISSION_WRITE && (is_gone(writer) || succeeds(one, member))) {
        allow(one, member, false);
    } else if (is_gone(writer)) {
        take_over(one, member, true);
    } else if (!one->recalled && (writer->index == 0 || writer->is_synced) &&
               !one->requests[writer->index].is_waiting) {
        recall(one, writer, succeeds(one, member));
    }
}

/* Does for the server's own NBD clients what client/write_permission.c does at a client. */
static void review_own_users(struct one_writer *one)
{
    struct member *self = &members_of(one)->all[0];
    uint64_t due_ms = one->recalled_ms + (one->is_recall_forced ? 0 : PERMISSION_GRACE_MS);

    if (export_users_have_left(&one->own_users, &one->timer) &&
        !leases_have_own_writes(one->leases))
        release(one, self);
    if (one->recalled != self)
        return;
    if (is_writer(one, self) && io_now_ms(io_of(one)) < due_ms)
        io_timer_by(io_of(one), &one->timer, due_ms);
    else
        end_recall(one);
}

static void pump(struct io_task *task)
{
    struct one_writer *one = container_of(task, struct one_writer, pump);
    struct members *members = members_of(one);
    struct member *successor;

    if (!members_may_serve(members))
        return;
    review_own_users(one);
    /* It goes first, so that the recalls for other hosts cannot keep it waiting. */
    successor = one->request_count ? members_find(members, one->record.successor) : NULL;
    if (successor && one->requests[successor->index].is_waiting)
        decide(one, successor, one->requests[successor->index].aim);
    for (size_t i = 0; i < members_count(members) && one->request_count > 0; i++) {
        if (one->requests[i].is_waiting)
            decide(one, &members->all[i], one->requests[i].aim);
    }
}

static void timer_fired(struct io_timer *timer)
{
    wake(container_of(timer, struct one_writer, timer));
}

/* Requests. */

/* Returns false if the member already has one. */
static bool add_request(struct one_writer *one, size_t index, enum permission_aim aim)
{
    if (!one->requests)
        one->requests =
            io_allocate(io_of(one), members_of(one)->conf->member_capacity * sizeof *one->requests);
    if (one->requests[index].is_waiting)
        return false;
    one->requests[index] = (struct permission_request){.is_waiting = true, .aim = aim};
    one->request_count++;
    wake(one);
    return true;
}

enum write_verdict one_writer_judge(struct one_writer *one, const struct member *member)
{
    if (!member)
        one->own_users.has_seen_write = true;
    if (!one->is_enforced)
        return WRITE_ALLOWED;
    if (member)
        return is_writer(one, member) && is_saved(one) && member->boot_id ? WRITE_ALLOWED
                                                                          : WRITE_REFUSED;
    /* If its connection has closed, this may be the last write that delays the release. */
    if (one->own_users.export->connection_count == 0)
        wake(one);
    if (is_writer(one, &members_of(one)->all[0]) && is_saved(one))
        return WRITE_ALLOWED;
    add_request(one, 0, PERMISSION_WRITE);
    return WRITE_WAITS;
}

enum handler_result one_writer_take_message(struct one_writer *one, struct member *member,
                                            const struct message *message)
{
    if (member->index == 0 || member->boot_id == 0)
        return HANDLER_INVALID;
    if (message->type == MESSAGE_PERMISSION_REQUEST)
        return add_request(one, member->index, message->permission_request.aim) ? HANDLER_DONE
                                                                                : HANDLER_INVALID;
    if (message->type == MESSAGE_PERMISSION_RELEASE)
        release(one, member);
    else if (one->recalled == member)
        end_recall(one);
    else
        return HANDLER_INVALID;
    return HANDLER_DONE;
}

/* Members. */

static bool has_rebooted(const struct writer_host *host, const struct member *member)
{
    return member->index != 0 && member->boot_id != 0 && member->boot_id != host->boot_id;
}

void one_writer_member_syncing(struct one_writer *one, const struct member *member)
{
    struct former_writer *former = writer_record_find_former(&one->record, member->name);

    if (is_writer(one, member) && has_rebooted(&one->record.writer, member))
        clear_writer(one);
    if (!former || !has_rebooted(&former->host, member))
        return;
    if (former->is_fenced)
        diag(io_of(one), DIAG_INFO, "volume %s: %s has rebooted, and is no longer fenced",
             one->conf->name, member->name);
    remove_former(one, former);
}

void one_writer_member_lost(struct one_writer *one, const struct member *member)
{
    /* As a member, the server is a keeper. That has nothing to do with its NBD clients. */
    if (member->index == 0 || !one->requests)
        return;
    end_request(one, member);
    if (one->recalled == member)
        one->recalled = NULL;
}

void one_writer_member_changed(struct one_writer *one)
{
    if (one->is_enforced || one->request_count > 0)
        wake(one);
}

void one_writer_note_close(struct one_writer *one)
{
    one->own_users.has_seen_close = true;
    one_writer_member_changed(one);
}

/* The operator's commands. */

static bool check_enforced(const struct one_writer *one, struct failure *outcome)
{
    return one->is_enforced ||
           FAIL(outcome, "the server has `writers = \"any\"` for it, so every host may write");
}

int one_writer_move(struct one_writer *one, const char *name, struct failure *outcome)
{
    struct former_writer *former = writer_record_find_former(&one->record, name);
    const struct member *member = members_find(members_of(one), name);

    if (!check_enforced(one, outcome))
        return -ENOTSUP;
    if (!member) {
        failure_set(outcome, "the server's config has no client \"%s\"", name);
        return -ENOENT;
    }
    if (former && former->is_fenced) {
        failure_set(outcome, FENCED_ADVICE, name, one->conf->name, name);
        return -ENOTWRITER;
    }
    if (former)
        remove_former(one, former);
    text_copy(one->record.successor, NAME_BYTES, is_writer(one, member) ? "" : name);
    failure_set(outcome,
                is_writer(one, member) ? "%s is the writer, and stays so"
                                       : "%s takes over with its first write",
                name);
    note_change(one);
    return 0;
}

int one_writer_cancel_move(struct one_writer *one, const char *name, struct failure *outcome)
{
    if (strcmp(one->record.successor, name) != 0) {
        failure_set(outcome, "no move to %s is waiting", name);
        return 0;
    }
    one->record.successor[0] = '\0';
    note_change(one);
    failure_set(outcome, "the move to %s is cancelled", name);
    return 0;
}

int one_writer_unfence(struct one_writer *one, const char *name, struct failure *outcome)
{
    struct former_writer *former = writer_record_find_former(&one->record, name);

    if (!check_enforced(one, outcome))
        return -ENOTSUP;
    if (!former && !members_find(members_of(one), name)) {
        failure_set(outcome, "the server's config has no client \"%s\"", name);
        return -ENOENT;
    }
    failure_set(outcome, former ? "%s is no longer fenced" : "%s is not fenced", name);
    if (former)
        remove_former(one, former);
    return 0;
}

/* The state and the config. */

/* The server and its standby count as the same host. */
static void adopt_server(const struct one_writer *one, char name[NAME_BYTES])
{
    const struct conf_node *node = conf_find_node(members_of(one)->conf, name);

    if (node && node->is_server)
        text_copy(name, NAME_BYTES, members_of(one)->all[0].name);
}

/* A volume that is only `read_only` for now keeps its record. */
static void forget_if_unwanted(struct one_writer *one)
{
    if (one->conf->writers == WRITERS_ONE)
        return;
    if (one->record.former_count > 0)
        diag(io_of(one), DIAG_WARNING,
             "volume %s: it has `writers = \"any\"` now, so its former writers can write again",
             one->conf->name);
    one->record = (struct writer_record){0};
}

void one_writer_load(struct one_writer *one, const struct writer_record *record)
{
    one->record = *record;
    forget_if_unwanted(one);
    adopt_server(one, one->record.writer.name);
    adopt_server(one, one->record.successor);
    for (size_t i = 0; i < one->record.former_count; i++)
        adopt_server(one, one->record.formers[i].host.name);
    one->last_change = one->saving_change = one->saved_change = one->writer_change = 0;
    one->recalled = NULL;
    if (one->requests)
        end_request(one, &members_of(one)->all[0]);
    one->own_users = export_users_of(io_of(one), one->own_users.server, one->own_users.export,
                                     members_of(one)->conf->io_timeout_ms);
}

void one_writer_begin_save(struct one_writer *one)
{
    one->saving_change = one->last_change;
}

void one_writer_end_save(struct one_writer *one)
{
    one->saved_change = one->saving_change;
    one_writer_member_changed(one);
}

static bool should_enforce(const struct one_writer *one)
{
    return one->conf->writers == WRITERS_ONE && !one->conf->read_only &&
           members_of(one)->conf->client_count > 0;
}

bool one_writer_follow_conf(struct one_writer *one)
{
    if (one->is_enforced == should_enforce(one))
        return false;
    one->is_enforced = !one->is_enforced;
    /* A standby must not save. */
    if (!writer_record_is_empty(&one->record) && members_have_leader_lease(members_of(one)))
        note_change(one);
    forget_if_unwanted(one);
    wake(one);
    return true;
}

void one_writer_init(struct one_writer *one, const struct conf_volume *conf, struct leases *leases,
                     struct export_users own_users)
{
    one->conf = conf;
    one->leases = leases;
    one->own_users = own_users;
    one->is_enforced = should_enforce(one);
    one->pump.run = pump;
    one->timer.fire = timer_fired;
}
