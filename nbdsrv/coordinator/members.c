#include "nbdsrv/coordinator/members.h"

#include "conf/fingerprint.h"

struct member *members_find(const struct members *members, const char *name)
{
    const struct conf_node *node = conf_find_node(members->conf, name);
    struct member *member = node ? &members->all[conf_member_id(node)] : NULL;

    return member && member->name == node->name ? member : NULL;
}

void members_note_suspect(struct members *members, size_t client)
{
    if (conf_is_client(members->conf, client))
        members->all[client].is_suspect = true;
}

static void report(const struct member *member, enum diag_level level, const char *before,
                   const char *after)
{
    const struct conf_volume *volume = member->members->coordinator->volume;

    diag(member->members->io, level, "%s%s%s%s%s%s", volume ? "volume " : "",
         volume ? volume->name : "", volume ? ": " : "", before, member->name, after);
}

void member_note_disagreement(struct member *member)
{
    member->has_agreed = false;
}

void member_send(struct member *member, const struct message *message)
{
    if (member->is_synced)
        link_send(member->control, message);
}

void member_disconnect(struct member *member)
{
    link_close(member->control);
    member->control = NULL;
    member->is_synced = member->awaits_renewal = false;
    member->members->handler->lost(member);
    member->members->handler->changed(member);
}

static void end_lease(struct member *member)
{
    io_timer_cancel(member->members->io, &member->expiry);
    member->has_lease = false;
    member_disconnect(member);
}

static void expired(struct io_timer *timer)
{
    struct member *member = container_of(timer, struct member, expiry);

    if (!members_have_leader_lease(member->members))
        return;
    if (member->incarnation)
        report(member, DIAG_WARNING, "the lease of ", " has run out");
    end_lease(member);
}

/* Never shortens the lease: an earlier incarnation may have had a longer `lease` setting. */
static void extend_lease(struct member *member)
{
    struct io *io = member->members->io;
    uint64_t due_ms = io_now_ms(io) + lease_with_margin(member->members->conf->lease_ms);

    io_timer_set(io, &member->expiry,
                 member->has_lease ? max_u64(due_ms, member->expiry.due_ms) : due_ms);
    member->has_lease = true;
    member->has_had_grace = false;
}

static void renew(struct member *member, uint64_t id)
{
    struct members *members = member->members;
    struct renewed_message reply = {.sent_ms = id, .server_clock_ms = io_now_ms(members->io)};
    bool is_first = !member->is_synced;

    /* The next leader waits only one lease period from the end of this leader lease. */
    if (!members_have_leader_lease(members)) {
        member_disconnect(member);
        return;
    }
    extend_lease(member);
    if (!member->has_agreed) {
        member->has_agreed = true;
        members->handler->heard(member, NULL);
    }
    member->awaits_renewal = members->is_paused;
    member->renewal_id = id;
    if (members->is_paused)
        return;
    member->is_synced = true;
    member->is_suspect = false;
    if (is_first)
        members->handler->syncing(member);
    member_send(member, MESSAGE_FROM(renewed, reply));
    if (is_first)
        members->handler->changed(member);
}

static enum handler_result control_message(struct link *link, const struct message *message)
{
    struct member *member = link->user;

    if (message->type == MESSAGE_RENEW) {
        renew(member, message->renew.sent_ms);
    } else if (message->type == MESSAGE_OBJECTION && !member->is_synced) {
        member->has_agreed = false;
        member_disconnect(member);
        member->members->handler->heard(member, &message->objection);
    } else if (message->type == MESSAGE_BYE) {
        if (conf_is_client(member->members->conf, member->index))
            report(member, DIAG_INFO, "", " has left");
        end_lease(member);
    } else {
        return member->is_synced ? member->members->handler->message(member, message)
                                 : HANDLER_INVALID;
    }
    return HANDLER_DONE;
}

static void control_closed(struct link *link)
{
    member_disconnect(link->user);
}

/* Whether no other incarnation can still be using the member's lease. */
static bool may_enter(const struct member *member, const struct hello *hello)
{
    if (!member->has_lease || hello->incarnation == member->incarnation)
        return true;
    if (member->incarnation == 0)
        return hello->is_known;
    return hello->lock_id != 0 && hello->lock_id == member->lock_id;
}

bool members_check_fingerprint(struct members *members, struct link *link,
                               const struct hello *hello)
{
    struct failure failure;

    if (!members_find(members, hello->from))
        acceptor_refuse(link, true,
                        "the server's config has no node \"%s\"; add it and restart nbdsrv",
                        hello->from);
    else if (!fingerprint_matches(members->conf, members->coordinator, hello->to, hello->from,
                                  hello->fingerprint.bytes, hello->fingerprint.length, &failure))
        acceptor_refuse(link, true, "%s; give all nodes the same config", failure.text);
    else
        return true;
    return false;
}

void members_take_link(struct members *members, struct link *link, const struct hello *hello,
                       uint64_t id, uint64_t last_id)
{
    static const struct link_handler handler = {.message = control_message,
                                                .closed = control_closed};
    struct member *member = members_find(members, hello->from);

    if (!may_enter(member, hello)) {
        acceptor_refuse(link, false, "another process named \"%s\" %s", member->name,
                        member->control ? "is running" : "may hold a lease for a moment longer");
        return;
    }
    if (hello->incarnation != member->incarnation && conf_is_client(members->conf, member->index))
        report(member, DIAG_INFO, "", " has joined");
    member->incarnation = hello->incarnation;
    member->lock_id = hello->lock_id;
    member->boot_id = hello->boot_id;
    extend_lease(member);
    member_disconnect(member);
    member->control = link;
    acceptor_welcome_member(link, &handler, member, id, last_id);
}

/* Disconnects the members, so that they go to the standby if it has taken over. */
static void leader_lease_lapsed(struct io_timer *timer)
{
    struct members *members = container_of(timer, struct members, lapse);

    for (size_t i = 0; i < members_count(members); i++)
        member_disconnect(&members->all[i]);
}

void members_set_leader_lease(struct members *members, uint64_t until_ms)
{
    bool had_leader_lease = members_have_leader_lease(members);

    if (until_ms == members->leader_lease_until_ms)
        return;
    members->leader_lease_until_ms = until_ms;
    io_timer_cancel(members->io, &members->lapse);
    if (until_ms != IO_NEVER)
        io_timer_set(members->io, &members->lapse, until_ms);
    /* Members could not renew while there was no leader lease, so extend their leases. Do so only
     * once, or a leader lease that keeps lapsing would keep dead members' leases valid. */
    for (size_t i = 0;
         !had_leader_lease && members_have_leader_lease(members) && i < members_count(members);
         i++) {
        struct member *member = &members->all[i];

        if (member->has_lease && member->incarnation && !member->has_had_grace) {
            extend_lease(member);
            member->has_had_grace = true;
        } else if (member->has_lease) {
            io_timer_set(members->io, &member->expiry, member->expiry.due_ms);
        }
    }
}

void members_set_paused(struct members *members, bool is_paused)
{
    if (is_paused == members->is_paused)
        return;
    members->is_paused = is_paused;
    for (struct member *at = members->all; at < members->all + members_count(members); at++) {
        if (is_paused) {
            at->has_agreed = false;
            member_disconnect(at);
        } else if (at->awaits_renewal) {
            renew(at, at->renewal_id);
        }
    }
    if (!is_paused)
        members->handler->resumed(members);
}

void members_assume_leases(struct members *members, uint64_t until_ms)
{
    for (size_t i = 0; i < members_count(members); i++) {
        members->all[i].has_lease = true;
        io_timer_set(members->io, &members->all[i].expiry, until_ms);
    }
}

void members_reset(struct members *members)
{
    members_set_leader_lease(members, 0);
    for (size_t i = 0; i < members_count(members); i++) {
        members->all[i].incarnation = members->all[i].lock_id = 0;
        members->all[i].has_agreed = false;
        end_lease(&members->all[i]);
    }
}

void members_init(struct members *members, struct io *io, const struct conf *conf,
                  const struct conf_coordinator *coordinator, const struct conf_node *self,
                  const struct members_handler *handler)
{
    *members = (struct members){
        .io = io,
        .conf = conf,
        .coordinator = coordinator,
        .handler = handler,
        .all = io_allocate(io, conf->member_capacity * sizeof(struct member)),
        .lapse.fire = leader_lease_lapsed,
    };
    for (size_t i = 0; i < conf->member_capacity; i++)
        members->all[i] = (struct member){.members = members,
                                          .name = i ? conf_client(conf, i)->name : self->name,
                                          .index = i,
                                          .expiry.fire = expired};
}
