#include "cluster/acceptor.h"

#include "base/units.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

void acceptor_welcome(struct link *link, const struct link_handler *handler, void *user)
{
    acceptor_welcome_member(link, handler, user, 0, 0);
}

void acceptor_welcome_member(struct link *link, const struct link_handler *handler, void *user,
                             uint64_t id, uint64_t last_id)
{
    link_send(link,
              MESSAGE(welcome, .version = link->version, .cluster_id = id, .last_id = last_id));
    list_remove(&link->handshake_link);
    link->handler = handler;
    link->user = user;
}

void acceptor_refuse(struct link *link, bool is_final, const char *format, ...)
{
    struct acceptor *acceptor = link->user;
    va_list arguments;
    char reason[320];

    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    if (is_final && diag_is_due(acceptor->pool->io, &acceptor->warning_limit))
        diag(acceptor->pool->io, DIAG_WARNING, "refused a link: %s", reason);
    link_send(link, MESSAGE(refuse, .is_final = is_final, .reason = payload_of_text(reason)));
    link_finish(link);
}

bool acceptor_checks_cluster(struct link *link, const struct hello *hello, uint64_t cluster_id)
{
    if (!hello->cluster_id || !cluster_id || hello->cluster_id == cluster_id)
        return true;
    acceptor_refuse(link, true,
                    "the log of %s belongs to another cluster (%016" PRIx64 ") than %s (%016" PRIx64
                    "); restore %s, or remove that log if its data is not needed",
                    hello->from, hello->cluster_id, hello->to, cluster_id,
                    hello->volume[0] ? "the volume's image and its record"
                                     : "the server's `state_dir`");
    return false;
}

static enum handler_result first_message(struct link *link, const struct message *message)
{
    struct acceptor *acceptor = link->user;
    const struct hello *self = acceptor->self;
    const struct hello *hello = &message->hello;
    const char *fault = message->type == MESSAGE_HELLO ? hello->fault : HELLO_FOREIGN_PROTOCOL;

    if (!fault)
        link_set_protocol(link, hello->purpose, hello->version);
    if (fault)
        acceptor_refuse(link, true, "%s", fault);
    else if (acceptor->pool->keys && !conn_has_tls(&link->conn))
        acceptor_refuse(link, true,
                        "%s has no key, and %s takes only TLS; give all nodes the same `key_file`",
                        hello->from, self->from);
    else if (strcmp(hello->to, self->from) != 0)
        acceptor_refuse(link, true, "%s is node \"%s\", not \"%s\"; give all nodes the same config",
                        acceptor->listener.address->text, self->from, hello->to);
    else if (hello->purpose != LINK_ADMIN && hello->lease_ms != self->lease_ms)
        acceptor_refuse(link, true,
                        "`lease` is %s on %s but %s on %s; give all nodes the same config",
                        duration_text(hello->lease_ms).text, hello->from,
                        duration_text(self->lease_ms).text, self->from);
    else if (acceptor_checks_cluster(link, hello, self->cluster_id))
        acceptor->take_link(acceptor, link, hello);
    return HANDLER_DONE;
}

static void offers_tls(struct link *link)
{
    struct acceptor *acceptor = link->user;

    if (acceptor->pool->keys)
        conn_start_tls(&link->conn, acceptor->pool->keys, true);
    else
        acceptor_refuse(link, true,
                        "the caller has a key, and %s none; give all nodes the same `key_file`",
                        acceptor->self->from);
}

static void handshake_failed(struct link *link)
{
    struct acceptor *acceptor = link->user;
    const char *name = link->conn.tls.peer.identity;
    char cause[320];

    if (link_explain(link, cause, sizeof cause) &&
        diag_is_due(acceptor->pool->io, &acceptor->warning_limit))
        diag(acceptor->pool->io, DIAG_WARNING, "refused a link from \"%s\": %s", name, cause);
}

/* Closes the oldest handshake when handshakes take up half of the pool. Silent callers can then
 * neither use up all links, nor keep out a caller that sends its HELLO. */
static void make_room(struct acceptor *acceptor)
{
    size_t room = acceptor->pool->links.capacity / 2;

    for (struct list *at = acceptor->handshakes.previous; at != &acceptor->handshakes;
         at = at->previous) {
        if (--room == 0) {
            link_close(container_of(at, struct link, handshake_link));
            return;
        }
    }
}

static bool accepted(struct listener *listener, int handle)
{
    static const struct link_handler handler = {
        .message = first_message, .closed = handshake_failed, .offers_tls = offers_tls};
    struct acceptor *acceptor = container_of(listener, struct acceptor, listener);
    struct link *link = link_adopt(acceptor->pool, handle, &handler, acceptor);

    if (!link)
        return false;
    list_append(&acceptor->handshakes, &link->handshake_link);
    make_room(acceptor);
    return true;
}

bool acceptor_open(struct acceptor *acceptor, struct link_pool *pool, const struct hello *self,
                   const struct address *address,
                   void (*take_link)(struct acceptor *acceptor, struct link *link,
                                     const struct hello *hello),
                   struct failure *failure)
{
    *acceptor = (struct acceptor){.take_link = take_link, .self = self, .pool = pool};
    list_init(&acceptor->handshakes);
    return listener_start(&acceptor->listener, pool->io, address, accepted, failure);
}
