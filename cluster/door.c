#include "cluster/door.h"

#include "base/units.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

void door_welcome(struct link *link, const struct link_handler *handler, void *owner)
{
    struct door *door = link->owner;

    link_send(link, &(struct message){.type = MESSAGE_WELCOME, .id = door->self->cluster_id});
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
    link_send(link, &(struct message){.type = MESSAGE_REFUSE,
                                      .flags = is_final ? MESSAGE_FINAL : 0,
                                      .body = (const uint8_t *)reason,
                                      .body_length = strlen(reason)});
    link_finish(link);
}

static enum verdict first_message(struct link *link, const struct message *message)
{
    struct door *door = link->owner;
    const struct hello *self = door->self;
    struct hello hello;
    const char *fault = hello_decode(&hello, message);

    if (fault)
        door_refuse(link, true, "%s", fault);
    else if (strcmp(hello.to, self->from) != 0)
        door_refuse(link, true, "%s is node \"%s\", not \"%s\"; give all nodes the same config",
                    door->listener.address->text, self->from, hello.to);
    else if (hello.purpose != LINK_OPERATOR && hello.lease_ms != self->lease_ms)
        door_refuse(link, true, "`lease` is %s on %s but %s on %s; give all nodes the same config",
                    duration_text(hello.lease_ms).text, hello.from,
                    duration_text(self->lease_ms).text, self->from);
    else if (hello.cluster_id && self->cluster_id && hello.cluster_id != self->cluster_id)
        door_refuse(link, true,
                    "the log of %s belongs to another cluster (%016" PRIx64 ") than %s (%016" PRIx64
                    "); restore the server's `state_dir`, or remove that log if its data is not "
                    "needed",
                    hello.from, hello.cluster_id, self->from, self->cluster_id);
    else
        door->visit(door, link, &hello);
    return VERDICT_TAKEN;
}

static bool accepted(struct listener *listener, int handle)
{
    static const struct link_handler handler = {.message = first_message};
    struct door *door = container_of(listener, struct door, listener);

    return link_adopt(door->pool, handle, &handler, door) != NULL;
}

bool door_open(struct door *door, struct link_pool *pool, const struct hello *self,
               const struct address *address,
               void (*visit)(struct door *door, struct link *link, const struct hello *hello),
               struct failure *failure)
{
    *door = (struct door){.visit = visit, .self = self, .pool = pool};
    return listener_start(&door->listener, pool->io, address, accepted, failure);
}
