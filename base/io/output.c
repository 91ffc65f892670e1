#include "base/io/output.h"

#include <string.h>

enum {
    SPANS_MAX = 65536,
    TEXT_PAGES_MAX = 256 * OUTPUT_TEXT_SHARE + 64,
};

struct span {
    struct list link;
    struct page *page;
    const uint8_t *bytes;
    size_t length;
    struct list trailing_ops;
};

void output_pool_init(struct output_pool *pool, struct io *io)
{
    pool_init(&pool->spans, io, sizeof(struct span), SPANS_MAX);
    page_pool_init(&pool->text, io, TEXT_PAGES_MAX);
}

void output_init(struct output *output, struct output_pool *pool)
{
    *output = (struct output){.pool = pool};
    list_init(&output->spans);
}

static struct span *last_span(struct output *output)
{
    return list_is_empty(&output->spans) ? NULL
                                         : container_of(output->spans.previous, struct span, link);
}

bool output_hold(struct output *output, struct page *page, const uint8_t *bytes, size_t length)
{
    struct span *span = last_span(output);

    if (length == 0)
        return true;
    if (!span || span->page != page || span->bytes + span->length != bytes) {
        span = pool_try(&output->pool->spans);
        if (!span)
            return false;
        span->page = page_hold(page);
        span->bytes = bytes;
        list_init(&span->trailing_ops);
        list_append(&output->spans, &span->link);
    }
    span->length += length;
    output->bytes += length;
    return true;
}

/* A queue gets a new page only while it has fewer than the pool has free. A connection that is not
 * being read thus fails before it starves the others. */
static bool renew_text(struct output *output)
{
    struct page_pool *text = &output->pool->text;
    size_t spare_count;

    page_drop(output->text);
    spare_count = text->headers.capacity - text->headers.used;
    output->text = output->copied_bytes / BLOCK_BYTES < spare_count ? page_new(text) : NULL;
    output->text_used = 0;
    return output->text != NULL;
}

bool output_copy(struct output *output, const void *bytes, size_t length)
{
    for (size_t done = 0, step; done < length; done += step) {
        uint8_t *copy;

        if ((!output->text || output->text_used == BLOCK_BYTES) && !renew_text(output))
            return false;
        step = min_u64(length - done, BLOCK_BYTES - output->text_used);
        copy = memcpy(output->text->bytes + output->text_used, (const uint8_t *)bytes + done, step);
        if (!output_hold(output, output->text, copy, step))
            return false;
        output->text_used += step;
        output->copied_bytes += step;
    }
    return true;
}

void output_notify_sent(struct output *output, struct op *op)
{
    struct span *span = last_span(output);

    list_remove(&op->link);
    if (span)
        list_append(&span->trailing_ops, &op->link);
    else
        op->done(op, 0);
}

size_t output_to_parts(const struct output *output, size_t length, struct iovec *parts,
                       size_t capacity)
{
    size_t count = 0;

    LIST_EACH (span, &output->spans, struct span, link) {
        if (count == capacity || length == 0)
            break;
        parts[count] = (struct iovec){(void *)span->bytes, min_u64(span->length, length)};
        length -= parts[count++].iov_len;
    }
    return count;
}

void output_consume(struct output *output, size_t length)
{
    output->bytes -= length;
    LIST_EACH (span, &output->spans, struct span, link) {
        size_t step = min_u64(length, span->length);

        span->bytes += step;
        span->length -= step;
        length -= step;
        if (span->page->pool == &output->pool->text)
            output->copied_bytes -= step;
        if (span->length > 0)
            break;
        list_remove(&span->link);
        page_drop(span->page);
        LIST_EACH (op, &span->trailing_ops, struct op, link) {
            list_remove(&op->link);
            op->done(op, 0);
        }
        pool_give(&output->pool->spans, span);
    }
}

void output_clear(struct output *output)
{
    output_consume(output, output->bytes);
    page_drop(output->text);
    output->text = NULL;
}
