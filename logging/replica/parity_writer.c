#include "logging/replica/parity_writer.h"

enum {
    PINS_MAX = 16384
};

struct pin {
    struct list link;
    const struct list *held; /* NULL while it is free */
    struct page *page;
    uint64_t offset;
    uint32_t length;
};

void parity_writer_init(struct parity_writer *writer, struct io *io, size_t capacity,
                        struct io_task *watcher)
{
    capacity = min_u64(capacity, PINS_MAX);
    *writer = (struct parity_writer){.watcher = watcher,
                                     .io = io,
                                     .all = io_reserve(io, capacity * sizeof(struct pin)),
                                     .capacity = capacity};
    list_init(&writer->free);
}

/* Twice, since a block that was reclaimed can stay in its link's queue after its pin has gone. */
void parity_writer_reserve_pages(const struct parity_writer *writer, struct page_pool *pages)
{
    page_pool_reserve(pages, 2 * writer->capacity);
}

static uint64_t number_of(const struct parity_writer *writer, const struct pin *pin)
{
    return (uint64_t)(pin - writer->all) + 1;
}

static void set_count(struct parity_writer *writer, size_t count)
{
    writer->count = count;
    if (writer->watcher)
        io_soon(writer->io, writer->watcher);
}

uint64_t parity_writer_pin(struct parity_writer *writer, struct list *held,
                           const struct record *record)
{
    struct pin *pin = LIST_FRONT(&writer->free, struct pin, link);

    if (writer->count == writer->capacity)
        return 0;
    if (pin)
        list_remove(&pin->link);
    else
        pin = &writer->all[writer->touched++];
    *pin = (struct pin){.held = held,
                        .page = page_hold(record->page),
                        .offset = record->offset,
                        .length = record->length};
    list_append(held, &pin->link);
    set_count(writer, writer->count + 1);
    return number_of(writer, pin);
}

static void drop(struct parity_writer *writer, struct pin *pin)
{
    page_drop(pin->page);
    pin->held = NULL;
    list_move(&writer->free, &pin->link);
    set_count(writer, writer->count - 1);
}

enum handler_result parity_writer_take_message(struct parity_writer *writer, struct list *held,
                                               struct link *link, const struct message *message)
{
    uint64_t number = message->type == MESSAGE_RECLAIM ? message->reclaim.pin : message->unpin.pin;
    struct pin *pin = number - 1 < writer->touched ? &writer->all[number - 1] : NULL;

    if (!pin || pin->held != held)
        return HANDLER_INVALID;
    if (message->type == MESSAGE_RECLAIM)
        link_send(link, MESSAGE(pinned, .pin = number, .offset = pin->offset,
                                .data = payload_in_page(pin->page, pin->offset, pin->length)));
    else
        drop(writer, pin);
    return HANDLER_DONE;
}

void parity_writer_drop_all(struct parity_writer *writer, struct list *held)
{
    LIST_EACH (pin, held, struct pin, link)
        drop(writer, pin);
}
