#include "logging/replica/parity.h"

#include <isa-l/raid.h>

enum {
    /* Wider stripes save more RAM, but two crashes are more likely to hit the same stripe. */
    STRIPE_WIDTH = 4,
    /* Per writer. A writer that was asked for all blocks at once would overflow its link's
     * queue. */
    RECLAIMS_MAX = 64,
};

struct stripe_block {
    struct page placeholder;      /* referenced while the stream needs the block */
    struct page *page;            /* the data, once reclaimed or rebuilt */
    struct stream *stream;        /* valid while it is needed and has no `page` */
    struct stripe *stripe;        /* NULL once it has left the stripe */
    struct parity_source *source; /* NULL once it has left, or its link is lost */
    RB_ENTRY(stripe_block) node;
    uint64_t pin;
    uint32_t crc;
    struct list wanted_link;
    bool is_wanted;
};

struct stripe {
    struct page *page;
    RB_ENTRY(stripe) node;
    uint64_t number; /* 0 once the stripe is closed to new blocks */
    size_t count;
    struct stripe_block *stripe_blocks[STRIPE_WIDTH];
};

static int stripe_block_compare(const struct stripe_block *a, const struct stripe_block *b)
{
    return (a->pin > b->pin) - (a->pin < b->pin);
}

static int stripe_compare(const struct stripe *a, const struct stripe *b)
{
    return (a->number > b->number) - (a->number < b->number);
}

RB_GENERATE_INTERNAL(stripe_block_tree, stripe_block, node, stripe_block_compare,
                     __attribute__((unused)) static)
RB_GENERATE_INTERNAL(stripe_tree, stripe, node, stripe_compare, __attribute__((unused)) static)

static bool is_needed(const struct stripe_block *stripe_block)
{
    return stripe_block->placeholder.references > 0;
}

/* Zeroes the page around a partial block. Those bytes are not sent, and must be the same when the
 * block is added to a stripe and when it is removed. */
static void clear_margins(struct page *page, uint64_t offset, size_t length)
{
    size_t start = length == BLOCK_BYTES ? 0 : offset % BLOCK_BYTES;

    memset(page->bytes, 0, start);
    memset(page->bytes + start + length, 0, BLOCK_BYTES - start - length);
}

/* XORs a block into the stripe's page, which either adds or removes it. */
static void xor_into_stripe(struct parity *parity, struct stripe *stripe, const struct page *block)
{
    struct page *mixed = page_new(parity->pages);
    void *vectors[] = {stripe->page->bytes, block->bytes, mixed->bytes};

    ASSERT(xor_gen(COUNT_OF(vectors), BLOCK_BYTES, vectors) == 0);
    page_drop(stripe->page);
    stripe->page = mixed;
}

static void close_stripe(struct parity *parity, struct stripe *stripe)
{
    if (stripe->number)
        RB_REMOVE(stripe_tree, &parity->open_stripes, stripe);
    stripe->number = 0;
}

void parity_unpin(const struct parity_source *source, uint64_t pin)
{
    link_send(source->link, MESSAGE(unpin, .pin = pin));
}

static void ask_for_more(struct parity_source *source)
{
    struct stripe_block *stripe_block;

    while (source->asked_count < RECLAIMS_MAX &&
           (stripe_block = LIST_FRONT(&source->wanted, struct stripe_block, wanted_link))) {
        list_remove(&stripe_block->wanted_link);
        source->asked_count++;
        link_send(source->link, MESSAGE(reclaim, .pin = stripe_block->pin));
    }
}

static void want(struct stripe_block *stripe_block)
{
    if (stripe_block->is_wanted || !stripe_block->source)
        return;
    stripe_block->is_wanted = true;
    list_append(&stripe_block->source->wanted, &stripe_block->wanted_link);
    ask_for_more(stripe_block->source);
}

/* `page` has the block's data, or is NULL if the data is not available. */
static void leave_stripe(struct parity *parity, struct stripe_block *stripe_block,
                         struct page *page)
{
    struct stripe *stripe = stripe_block->stripe;
    size_t at = 0;

    while (stripe->stripe_blocks[at] != stripe_block)
        at++;
    stripe->stripe_blocks[at] = stripe->stripe_blocks[--stripe->count];
    if (stripe_block->source) {
        RB_REMOVE(stripe_block_tree, &stripe_block->source->stripe_blocks, stripe_block);
        parity_unpin(stripe_block->source, stripe_block->pin);
    }
    list_remove(&stripe_block->wanted_link);
    stripe_block->stripe = NULL;
    stripe_block->source = NULL;
    if (!is_needed(stripe_block)) {
        pool_give(&parity->stripe_blocks, stripe_block);
    } else if (page && crc32c(page->bytes, BLOCK_BYTES) == stripe_block->crc) {
        stripe_block->page = page_hold(page);
        stripe_block->placeholder.bytes = page->bytes;
        stream_note_present(stripe_block->stream);
        if (stripe_block->stream->absent_count == 0 && stripe_block->stream->watcher)
            io_soon(parity->io, stripe_block->stream->watcher);
    } else {
        stream_note_unrecoverable(stripe_block->stream);
        io_soon(parity->io, parity->watcher);
    }
}

static void end_stripe(struct parity *parity, struct stripe *stripe)
{
    struct page *sole = stripe->count == 1 ? stripe->page : NULL;

    while (stripe->count > 0)
        leave_stripe(parity, stripe->stripe_blocks[0], sole);
    close_stripe(parity, stripe);
    page_drop(stripe->page);
    pool_give(&parity->stripes, stripe);
}

/* Call after any change to a stripe. It may free the stripe. */
static void settle(struct parity *parity, struct stripe *stripe)
{
    size_t needed_count = 0, lost_count = 0;

    for (size_t i = 0; i < stripe->count; i++) {
        needed_count += is_needed(stripe->stripe_blocks[i]);
        lost_count += !stripe->stripe_blocks[i]->source;
    }
    if (needed_count == 0 || lost_count == stripe->count ||
        (stripe->count == 1 && stripe->stripe_blocks[0]->is_wanted)) {
        end_stripe(parity, stripe);
        return;
    }
    /* With one block lost, the stripe protects none of the others. */
    if (lost_count > 0)
        close_stripe(parity, stripe);
    for (size_t i = 0; lost_count > 0 && i < stripe->count; i++)
        want(stripe->stripe_blocks[i]);
}

/* Called when the stream has dropped the block, possibly because the stream itself is being
 * dropped. */
static void released(struct page *placeholder)
{
    struct parity *parity = container_of(placeholder->pool, struct parity, placeholders);
    struct stripe_block *stripe_block = container_of(placeholder, struct stripe_block, placeholder);

    if (!stripe_block->page)
        stream_note_present(stripe_block->stream);
    page_drop(stripe_block->page);
    if (stripe_block->stripe)
        settle(parity, stripe_block->stripe);
    else
        pool_give(&parity->stripe_blocks, stripe_block);
}

static void join_stripe(struct parity *parity, struct stripe_block *stripe_block,
                        struct page *block)
{
    struct stripe *stripe =
        RB_NFIND(stripe_tree, &parity->open_stripes,
                 &(struct stripe){.number = stripe_block->source->last_stripe_number + 1});

    if (stripe) {
        xor_into_stripe(parity, stripe, block);
    } else {
        stripe = pool_take(&parity->stripes);
        stripe->page = page_hold(block);
        stripe->number = ++parity->last_stripe_number;
        RB_INSERT(stripe_tree, &parity->open_stripes, stripe);
    }
    stripe_block->stripe = stripe;
    stripe_block->source->last_stripe_number = stripe->number;
    stripe->stripe_blocks[stripe->count++] = stripe_block;
    if (stripe->count == STRIPE_WIDTH)
        close_stripe(parity, stripe);
}

static struct stripe_block *find_stripe_block(struct parity_source *source, uint64_t pin)
{
    return RB_FIND(stripe_block_tree, &source->stripe_blocks, &(struct stripe_block){.pin = pin});
}

bool parity_has_pin(struct parity_source *source, uint64_t pin)
{
    return find_stripe_block(source, pin) != NULL;
}

bool parity_write(struct parity *parity, struct parity_source *source, uint64_t pin,
                  struct stream *stream, const struct record *record)
{
    struct stripe_block *stripe_block = pool_try(&parity->stripe_blocks);
    struct record without_data = *record;

    if (!stripe_block)
        return false;
    clear_margins(record->page, record->offset, record->length);
    *stripe_block = (struct stripe_block){
        .placeholder = {.pool = &parity->placeholders, .bytes = record->page->bytes},
        .stream = stream,
        .source = source,
        .pin = pin,
        .crc = crc32c(record->page->bytes, BLOCK_BYTES),
    };
    without_data.page = &stripe_block->placeholder;
    stream_note_absent(stream);
    stream_write(stream, &without_data);
    stripe_block->placeholder.bytes = NULL;
    RB_INSERT(stripe_block_tree, &source->stripe_blocks, stripe_block);
    join_stripe(parity, stripe_block, record->page);
    return true;
}

enum handler_result parity_take_block(struct parity *parity, struct parity_source *source,
                                      const struct pinned_message *message)
{
    struct stripe_block *stripe_block = find_stripe_block(source, message->pin);
    struct stripe *stripe;
    struct page *page;
    bool is_right;

    if (source->asked_count == 0)
        return HANDLER_INVALID;
    source->asked_count--;
    ask_for_more(source);
    if (!stripe_block) /* the reply crossed an UNPIN in flight */
        return HANDLER_DONE;
    page = payload_to_page(message->data, message->offset, parity->pages);
    clear_margins(page, message->offset, message->data.length);
    is_right = crc32c(page->bytes, BLOCK_BYTES) == stripe_block->crc;
    if (is_right) {
        stripe = stripe_block->stripe;
        xor_into_stripe(parity, stripe, page);
        leave_stripe(parity, stripe_block, page);
        settle(parity, stripe);
    }
    page_drop(page);
    return is_right ? HANDLER_DONE : HANDLER_INVALID;
}

void parity_reclaim(struct parity *parity, struct parity_source *source,
                    const struct stream *stream)
{
    /* A stripe has at most one block from this writer, so ending a stripe cannot free `next`. */
    for (struct stripe_block *stripe_block = RB_MIN(stripe_block_tree, &source->stripe_blocks),
                             *next;
         stripe_block; stripe_block = next) {
        next = RB_NEXT(stripe_block_tree, NULL, stripe_block);
        if (stream && (!is_needed(stripe_block) || stripe_block->stream != stream))
            continue;
        if (stripe_block->stripe->count == 1)
            end_stripe(parity, stripe_block->stripe);
        else
            want(stripe_block);
    }
}

void parity_lose(struct parity *parity, struct parity_source *source)
{
    for (struct stripe_block *stripe_block; (stripe_block = RB_ROOT(&source->stripe_blocks));) {
        RB_REMOVE(stripe_block_tree, &source->stripe_blocks, stripe_block);
        list_remove(&stripe_block->wanted_link);
        stripe_block->source = NULL;
        settle(parity, stripe_block->stripe);
    }
    *source = (struct parity_source){0};
}

void parity_source_begin(struct parity_source *source, struct link *link)
{
    *source = (struct parity_source){.link = link};
    list_init(&source->wanted);
}

void parity_init(struct parity *parity, struct io *io, struct page_pool *pages, size_t capacity,
                 struct io_task *watcher)
{
    *parity = (struct parity){
        .io = io, .watcher = watcher, .pages = pages, .placeholders.release = released};
    pool_init(&parity->stripes, io, sizeof(struct stripe), capacity);
    pool_init(&parity->stripe_blocks, io, sizeof(struct stripe_block), capacity);
}
