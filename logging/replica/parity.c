#include "logging/replica/parity.h"

#include <isa-l/raid.h>

enum {
    /* Wider lines save more RAM, and more pairs of crashes meet in one. */
    LINE_WIDTH = 4,
    /* Of one writer. Asked for all at once, it would queue more than its link may hold. */
    RECLAIMS_MAX = 64,
};

struct share {
    struct page stand_in;  /* has references for as long as the stream needs the block */
    struct page *page;     /* its bytes, once they are back */
    struct stream *stream; /* valid while it is needed and has no `page` */
    struct line *line;     /* NULL once it has left */
    struct sharer *sharer; /* NULL once it has left, or the link is lost */
    RB_ENTRY(share) node;
    uint64_t pin;
    uint32_t crc;
    struct list wanted_link;
    bool is_wanted;
};

struct line {
    struct page *page;
    RB_ENTRY(line) node;
    uint64_t number; /* 0 once it takes no more */
    size_t count;
    struct share *shares[LINE_WIDTH];
};

static int share_compare(const struct share *a, const struct share *b)
{
    return (a->pin > b->pin) - (a->pin < b->pin);
}

static int line_compare(const struct line *a, const struct line *b)
{
    return (a->number > b->number) - (a->number < b->number);
}

RB_GENERATE_INTERNAL(share_tree, share, node, share_compare, __attribute__((unused)) static)
RB_GENERATE_INTERNAL(line_tree, line, node, line_compare, __attribute__((unused)) static)

static bool is_needed(const struct share *share)
{
    return share->stand_in.references > 0;
}

/* What lies around a partial block does not travel, and must be the same both times. */
static void clear_margins(struct page *page, uint64_t offset, size_t length)
{
    size_t start = length == BLOCK_BYTES ? 0 : offset % BLOCK_BYTES;

    memset(page->bytes, 0, start);
    memset(page->bytes + start + length, 0, BLOCK_BYTES - start - length);
}

/* Puts a block into the line's page, or takes it out again. */
static void mix(struct parity *parity, struct line *line, const struct page *block)
{
    struct page *mixed = page_new(parity->pages);
    void *vectors[] = {line->page->bytes, block->bytes, mixed->bytes};

    ASSERT(xor_gen(COUNT_OF(vectors), BLOCK_BYTES, vectors) == 0);
    page_drop(line->page);
    line->page = mixed;
}

static void close_line(struct parity *parity, struct line *line)
{
    if (line->number)
        RB_REMOVE(line_tree, &parity->open_lines, line);
    line->number = 0;
}

void parity_unpin(const struct sharer *sharer, uint64_t pin)
{
    link_send(sharer->link, MESSAGE(unpin, .pin = pin));
}

static void ask_for_more(struct sharer *sharer)
{
    struct share *share;

    while (sharer->asked_count < RECLAIMS_MAX &&
           (share = LIST_FRONT(&sharer->wanted, struct share, wanted_link))) {
        list_remove(&share->wanted_link);
        sharer->asked_count++;
        link_send(sharer->link, MESSAGE(reclaim, .pin = share->pin));
    }
}

static void want(struct share *share)
{
    if (share->is_wanted || !share->sharer)
        return;
    share->is_wanted = true;
    list_append(&share->sharer->wanted, &share->wanted_link);
    ask_for_more(share->sharer);
}

/* `page` has the block, or is NULL if that cannot be had. */
static void leave_line(struct parity *parity, struct share *share, struct page *page)
{
    struct line *line = share->line;
    size_t at = 0;

    while (line->shares[at] != share)
        at++;
    line->shares[at] = line->shares[--line->count];
    if (share->sharer) {
        RB_REMOVE(share_tree, &share->sharer->shares, share);
        parity_unpin(share->sharer, share->pin);
    }
    list_remove(&share->wanted_link);
    share->line = NULL;
    share->sharer = NULL;
    if (!is_needed(share)) {
        pool_give(&parity->shares, share);
    } else if (page && crc32c(page->bytes, BLOCK_BYTES) == share->crc) {
        share->page = page_hold(page);
        share->stand_in.bytes = page->bytes;
        stream_note_present(share->stream);
        if (share->stream->absent_count == 0 && share->stream->watcher)
            io_soon(parity->io, share->stream->watcher);
    } else {
        stream_note_unrecoverable(share->stream);
        io_soon(parity->io, parity->watcher);
    }
}

static void end_line(struct parity *parity, struct line *line)
{
    struct page *sole = line->count == 1 ? line->page : NULL;

    while (line->count > 0)
        leave_line(parity, line->shares[0], sole);
    close_line(parity, line);
    page_drop(line->page);
    pool_give(&parity->lines, line);
}

/* Does what is due after any change to a line. It may end it. */
static void settle(struct parity *parity, struct line *line)
{
    size_t needed_count = 0, lost_count = 0;

    for (size_t i = 0; i < line->count; i++) {
        needed_count += is_needed(line->shares[i]);
        lost_count += !line->shares[i]->sharer;
    }
    if (needed_count == 0 || lost_count == line->count ||
        (line->count == 1 && line->shares[0]->is_wanted)) {
        end_line(parity, line);
        return;
    }
    /* With one block lost, the line protects none of the others. */
    if (lost_count > 0)
        close_line(parity, line);
    for (size_t i = 0; lost_count > 0 && i < line->count; i++)
        want(line->shares[i]);
}

/* The stream has dropped the block. That may be because the stream itself is going. */
static void released(struct page *stand_in)
{
    struct parity *parity = container_of(stand_in->pool, struct parity, stand_ins);
    struct share *share = container_of(stand_in, struct share, stand_in);

    if (!share->page)
        stream_note_present(share->stream);
    page_drop(share->page);
    if (share->line)
        settle(parity, share->line);
    else
        pool_give(&parity->shares, share);
}

static void join_line(struct parity *parity, struct share *share, struct page *block)
{
    struct line *line = RB_NFIND(line_tree, &parity->open_lines,
                                 &(struct line){.number = share->sharer->last_line_number + 1});

    if (line) {
        mix(parity, line, block);
    } else {
        line = pool_take(&parity->lines);
        line->page = page_hold(block);
        line->number = ++parity->last_line_number;
        RB_INSERT(line_tree, &parity->open_lines, line);
    }
    share->line = line;
    share->sharer->last_line_number = line->number;
    line->shares[line->count++] = share;
    if (line->count == LINE_WIDTH)
        close_line(parity, line);
}

static struct share *find_share(struct sharer *sharer, uint64_t pin)
{
    return RB_FIND(share_tree, &sharer->shares, &(struct share){.pin = pin});
}

bool parity_has_pin(struct sharer *sharer, uint64_t pin)
{
    return find_share(sharer, pin) != NULL;
}

bool parity_write(struct parity *parity, struct sharer *sharer, uint64_t pin, struct stream *stream,
                  const struct record *record)
{
    struct share *share = pool_try(&parity->shares);
    struct record standing_in = *record;

    if (!share)
        return false;
    clear_margins(record->page, record->offset, record->length);
    *share = (struct share){
        .stand_in = {.pool = &parity->stand_ins, .bytes = record->page->bytes},
        .stream = stream,
        .sharer = sharer,
        .pin = pin,
        .crc = crc32c(record->page->bytes, BLOCK_BYTES),
    };
    standing_in.page = &share->stand_in;
    stream_note_absent(stream);
    stream_write(stream, &standing_in);
    share->stand_in.bytes = NULL;
    RB_INSERT(share_tree, &sharer->shares, share);
    join_line(parity, share, record->page);
    return true;
}

enum verdict parity_take_block(struct parity *parity, struct sharer *sharer,
                               const struct pinned_message *message)
{
    struct share *share = find_share(sharer, message->pin);
    struct line *line;
    struct page *page;
    bool is_right;

    if (sharer->asked_count == 0)
        return VERDICT_INVALID;
    sharer->asked_count--;
    ask_for_more(sharer);
    if (!share) /* it has crossed the UNPIN */
        return VERDICT_TAKEN;
    page = payload_to_page(message->data, message->offset, parity->pages);
    clear_margins(page, message->offset, message->data.length);
    is_right = crc32c(page->bytes, BLOCK_BYTES) == share->crc;
    if (is_right) {
        line = share->line;
        mix(parity, line, page);
        leave_line(parity, share, page);
        settle(parity, line);
    }
    page_drop(page);
    return is_right ? VERDICT_TAKEN : VERDICT_INVALID;
}

void parity_reclaim(struct parity *parity, struct sharer *sharer, const struct stream *stream)
{
    /* A line has only one of its shares, so the next outlives whatever becomes of this one. */
    for (struct share *share = RB_MIN(share_tree, &sharer->shares), *next; share; share = next) {
        next = RB_NEXT(share_tree, NULL, share);
        if (stream && (!is_needed(share) || share->stream != stream))
            continue;
        if (share->line->count == 1)
            end_line(parity, share->line);
        else
            want(share);
    }
}

void parity_lose(struct parity *parity, struct sharer *sharer)
{
    for (struct share *share; (share = RB_ROOT(&sharer->shares));) {
        RB_REMOVE(share_tree, &sharer->shares, share);
        list_remove(&share->wanted_link);
        share->sharer = NULL;
        settle(parity, share->line);
    }
    *sharer = (struct sharer){0};
}

void sharer_begin(struct sharer *sharer, struct link *link)
{
    *sharer = (struct sharer){.link = link};
    list_init(&sharer->wanted);
}

void parity_init(struct parity *parity, struct io *io, struct page_pool *pages, size_t capacity,
                 struct io_task *watcher)
{
    *parity = (struct parity){
        .io = io, .watcher = watcher, .pages = pages, .stand_ins.release = released};
    pool_init(&parity->lines, io, sizeof(struct line), capacity);
    pool_init(&parity->shares, io, sizeof(struct share), capacity);
}
