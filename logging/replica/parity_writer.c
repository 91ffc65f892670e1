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

void pins_init(struct pins *pins, struct io *io, size_t capacity, struct io_task *watcher)
{
    capacity = min_u64(capacity, PINS_MAX);
    *pins = (struct pins){.watcher = watcher,
                          .io = io,
                          .all = io_reserve(io, capacity * sizeof(struct pin)),
                          .capacity = capacity};
    list_init(&pins->free);
}

/* Twice, since a block that was reclaimed can stay in its link's queue after its pin has gone. */
void pins_reserve_pages(const struct pins *pins, struct page_pool *pages)
{
    page_pool_reserve(pages, 2 * pins->capacity);
}

static uint64_t number_of(const struct pins *pins, const struct pin *pin)
{
    return (uint64_t)(pin - pins->all) + 1;
}

static void set_count(struct pins *pins, size_t count)
{
    pins->count = count;
    if (pins->watcher)
        io_soon(pins->io, pins->watcher);
}

uint64_t pins_add(struct pins *pins, struct list *held, const struct record *record)
{
    struct pin *pin = LIST_FRONT(&pins->free, struct pin, link);

    if (pins->count == pins->capacity)
        return 0;
    if (pin)
        list_remove(&pin->link);
    else
        pin = &pins->all[pins->touched++];
    *pin = (struct pin){.held = held,
                        .page = page_hold(record->page),
                        .offset = record->offset,
                        .length = record->length};
    list_append(held, &pin->link);
    set_count(pins, pins->count + 1);
    return number_of(pins, pin);
}

static void drop(struct pins *pins, struct pin *pin)
{
    page_drop(pin->page);
    pin->held = NULL;
    list_move(&pins->free, &pin->link);
    set_count(pins, pins->count - 1);
}

enum verdict pins_take_message(struct pins *pins, struct list *held, struct link *link,
                               const struct message *message)
{
    uint64_t number = message->type == MESSAGE_RECLAIM ? message->reclaim.pin : message->unpin.pin;
    struct pin *pin = number - 1 < pins->touched ? &pins->all[number - 1] : NULL;

    if (!pin || pin->held != held)
        return VERDICT_INVALID;
    if (message->type == MESSAGE_RECLAIM)
        link_send(link, MESSAGE(pinned, .pin = number, .offset = pin->offset,
                                .data = payload_in_page(pin->page, pin->offset, pin->length)));
    else
        drop(pins, pin);
    return VERDICT_TAKEN;
}

void pins_drop_all(struct pins *pins, struct list *held)
{
    LIST_EACH (pin, held, struct pin, link)
        drop(pins, pin);
}
