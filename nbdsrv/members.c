#include "nbdsrv/members.h"

#include "conf/terms.h"

/* Clocks may run 1% fast or slow, and each side rounds to a millisecond. */
static uint64_t with_margin(uint64_t lease_ms)
{
    return lease_ms + lease_ms / 40 + 5;
}

struct member *members_find(const struct members *members, const char *name)
{
    const struct conf_node *node = conf_find_node(members->conf, name);

    return node ? &members->all[conf_node_index(members->conf, node)] : NULL;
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
    member->is_synced = false;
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

    if (member->life)
        diag(member->members->io, DIAG_WARNING, "the lease of %s has run out", member->name);
    end_lease(member);
}

/* Never shortens it: an earlier life may have had a longer `lease`. */
static void extend_lease(struct member *member, uint64_t lease_ms)
{
    struct io *io = member->members->io;
    uint64_t due_ms = io_now_ms(io) + with_margin(lease_ms);

    io_timer_set(io, &member->expiry,
                 member->has_lease ? max_u64(due_ms, member->expiry.due_ms) : due_ms);
    member->has_lease = true;
}

static void renew(struct member *member, const struct message *message)
{
    struct members *members = member->members;
    struct message reply = {
        .type = MESSAGE_RENEWED, .id = message->id, .value = io_now_ms(members->io)};
    bool is_first = !member->is_synced;

    extend_lease(member, members->conf->lease_ms);
    member->is_synced = true;
    member->is_suspect = false;
    if (is_first)
        reply.epoch = members->handler->syncing(member);
    member_send(member, &reply);
    if (is_first)
        members->handler->changed(member);
}

static enum verdict control_message(struct link *link, const struct message *message)
{
    struct member *member = link->owner;

    if (message->type == MESSAGE_RENEW) {
        renew(member, message);
    } else if (message->type == MESSAGE_BYE) {
        if (conf_is_client(member->members->conf, member->index))
            diag(member->members->io, DIAG_INFO, "%s has left", member->name);
        end_lease(member);
    } else {
        return member->is_synced ? member->members->handler->message(member, message)
                                 : VERDICT_INVALID;
    }
    return VERDICT_TAKEN;
}

static void control_closed(struct link *link)
{
    member_disconnect(link->owner);
}

/* Whether no other life can still be using the member's lease. */
static bool may_enter(const struct member *member, const struct hello *hello)
{
    if (!member->has_lease || hello->life == member->life)
        return true;
    if (member->life == 0)
        return hello->is_known;
    return hello->lock_id != 0 && hello->lock_id == member->lock_id;
}

void members_visit(struct members *members, struct link *link, const struct hello *hello)
{
    static const struct link_handler handler = {.message = control_message,
                                                .closed = control_closed};
    struct member *member = members_find(members, hello->from);
    struct failure failure;

    if (!member) {
        door_refuse(link, true, "the server's config has no node \"%s\"; add it and restart nbdsrv",
                    hello->from);
        return;
    }
    if (!terms_agree(members->conf, hello->from, hello->terms, &failure)) {
        door_refuse(link, true, "%s; give all nodes the same config", failure.text);
        return;
    }
    if (!may_enter(member, hello)) {
        door_refuse(link, false, "another process named \"%s\" %s", member->name,
                    member->control ? "is running" : "may hold a lease for a moment longer");
        return;
    }
    if (hello->life != member->life && conf_is_client(members->conf, member->index))
        diag(members->io, DIAG_INFO, "%s has joined", member->name);
    member->life = hello->life;
    member->lock_id = hello->lock_id;
    extend_lease(member, members->conf->lease_ms);
    member_disconnect(member);
    member->control = link;
    door_welcome(link, &handler, member);
}

void members_init(struct members *members, struct io *io, const struct conf *conf,
                  const struct members_handler *handler, uint64_t old_lease_ms)
{
    *members = (struct members){
        .io = io,
        .conf = conf,
        .handler = handler,
        .all = io_allocate(io, conf->node_capacity * sizeof(struct member)),
    };
    for (size_t i = 0; i < conf->node_capacity; i++) {
        struct member *member = &members->all[i];

        *member = (struct member){
            .members = members, .name = conf->nodes[i].name, .index = i, .expiry.fire = expired};
        if (old_lease_ms && i < conf_node_count(conf))
            extend_lease(member, old_lease_ms);
    }
}
