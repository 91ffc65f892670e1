#include "cluster/acceptor.h"

#include "base/units.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

void door_welcome(struct link *link, const struct link_handler *handler, void *owner)
{
    door_welcome_member(link, handler, owner, 0, 0);
}

void door_welcome_member(struct link *link, const struct link_handler *handler, void *owner,
                         uint64_t id, uint64_t epoch)
{
    link_send(link, MESSAGE(welcome, .version = link->version, .cluster_id = id, .last_id = epoch));
    list_remove(&link->stranger);
    link->handler = handler;
    link->owner = owner;
}

void door_refuse(struct link *link, bool is_final, const char *format, ...)
{
    struct door *door = link->owner;
    va_list arguments;
    char reason[320];

    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    if (is_final && diag_is_due(door->pool->io, &door->complaints))
        diag(door->pool->io, DIAG_WARNING, "refused a link: %s", reason);
    link_send(link, MESSAGE(refuse, .is_final = is_final, .reason = payload_of_text(reason)));
    link_finish(link);
}

bool door_checks_cluster(struct link *link, const struct hello *hello, uint64_t cluster_id)
{
    if (!hello->cluster_id || !cluster_id || hello->cluster_id == cluster_id)
        return true;
    door_refuse(link, true,
                "the log of %s belongs to another cluster (%016" PRIx64 ") than %s (%016" PRIx64
                "); restore %s, or remove that log if its data is not needed",
                hello->from, hello->cluster_id, hello->to, cluster_id,
                hello->volume[0] ? "the volume's image and its record"
                                 : "the server's `state_dir`");
    return false;
}

static enum verdict first_message(struct link *link, const struct message *message)
{
    struct door *door = link->owner;
    const struct hello *self = door->self;
    const struct hello *hello = &message->hello;
    const char *fault = message->type == MESSAGE_HELLO ? hello->fault : HELLO_FOREIGN_PROTOCOL;

    if (!fault)
        link_set_protocol(link, hello->purpose, hello->version);
    if (fault)
        door_refuse(link, true, "%s", fault);
    else if (door->pool->keys && !conn_has_tls(&link->conn))
        door_refuse(link, true,
                    "%s has no key, and %s takes only TLS; give all nodes the same `key_file`",
                    hello->from, self->from);
    else if (strcmp(hello->to, self->from) != 0)
        door_refuse(link, true, "%s is node \"%s\", not \"%s\"; give all nodes the same config",
                    door->listener.address->text, self->from, hello->to);
    else if (hello->purpose != LINK_OPERATOR && hello->lease_ms != self->lease_ms)
        door_refuse(link, true, "`lease` is %s on %s but %s on %s; give all nodes the same config",
                    duration_text(hello->lease_ms).text, hello->from,
                    duration_text(self->lease_ms).text, self->from);
    else if (door_checks_cluster(link, hello, self->cluster_id))
        door->visit(door, link, hello);
    return VERDICT_TAKEN;
}

static void offers_tls(struct link *link)
{
    struct door *door = link->owner;

    if (door->pool->keys)
        conn_start_tls(&link->conn, door->pool->keys, true);
    else
        door_refuse(link, true,
                    "the caller has a key, and %s none; give all nodes the same `key_file`",
                    door->self->from);
}

static void stranger_left(struct link *link)
{
    struct door *door = link->owner;
    const char *name = link->conn.tls.peer.identity;
    char cause[320];

    if (link_explain(link, cause, sizeof cause) && diag_is_due(door->pool->io, &door->complaints))
        diag(door->pool->io, DIAG_WARNING, "refused a link from \"%s\": %s", name, cause);
}

/* Callers that say nothing can take neither all links, nor the place of one that would. */
static void make_room(struct door *door)
{
    size_t room = door->pool->links.capacity / 2;

    for (struct list *at = door->strangers.previous; at != &door->strangers; at = at->previous) {
        if (--room == 0) {
            link_close(container_of(at, struct link, stranger));
            return;
        }
    }
}

static bool accepted(struct listener *listener, int handle)
{
    static const struct link_handler handler = {
        .message = first_message, .closed = stranger_left, .offers_tls = offers_tls};
    struct door *door = container_of(listener, struct door, listener);
    struct link *link = link_adopt(door->pool, handle, &handler, door);

    if (!link)
        return false;
    list_append(&door->strangers, &link->stranger);
    make_room(door);
    return true;
}

bool door_open(struct door *door, struct link_pool *pool, const struct hello *self,
               const struct address *address,
               void (*visit)(struct door *door, struct link *link, const struct hello *hello),
               struct failure *failure)
{
    *door = (struct door){.visit = visit, .self = self, .pool = pool};
    list_init(&door->strangers);
    return listener_start(&door->listener, pool->io, address, accepted, failure);
}
