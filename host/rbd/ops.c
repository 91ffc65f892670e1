/*
 * Runs I/O on an image. librbd works on a copy of the data, so that the caller can abandon an op
 * that is in flight.
 */
#include "host/rbd/image.h"

#include <errno.h>
#include <stdlib.h>

/* Block status costs one call for each object, so one reply covers at most this much. */
#define PROBE_BYTES_MAX (64 * MIB)

struct transfer {
    struct work_item item;
    struct rbd_image *image;
    struct ceph_request *request;
    rbd_completion_t completion;
    ssize_t result;
    struct range range;
    struct range data; /* for a probe: the first allocated extent in the range */
    char bytes[];
};

static void transfer_done(struct work_item *item)
{
    struct transfer *transfer = container_of(item, struct transfer, item);
    struct ceph_request *request = transfer->request;
    struct op *op = request->op;
    int result = transfer->result < 0 ? (int)transfer->result : 0;

    if (result == -EDQUOT) /* the pool has reached its quota */
        result = -ENOSPC;
    if (transfer->completion)
        transfer->image->call.rbd_aio_release(transfer->completion);
    /* A read is short if the image has shrunk. */
    if (op && result == 0 && op->kind == OP_READ && transfer->result != op->length)
        result = -EIO;
    if (op && result == 0 && op->kind == OP_READ)
        op_copy_in(op, 0, (const uint8_t *)transfer->bytes, op->length);
    if (op && result == 0 && op->kind == OP_STATUS) {
        bool is_hole = transfer->data.start > op->offset;

        op->status = is_hole ? OP_STATUS_HOLE | OP_STATUS_ZERO : 0;
        op->status_length =
            (uint32_t)((is_hole ? transfer->data.start : transfer->data.end) - op->offset);
    }
    free(transfer);
    request->done(request, result);
}

/* Block status. */

/* Extents may arrive out of order. That costs only precision: reporting "data" is always safe. */
static int take_extent(uint64_t offset, size_t length, int exists, void *context)
{
    struct transfer *transfer = context;
    struct range *data = &transfer->data;
    uint64_t start = max_u64(offset, transfer->range.start);
    uint64_t end = min_u64(offset + length, transfer->range.end);

    if (!exists || start >= end)
        return 0;
    if (start < data->start)
        *data = (struct range){start, end};
    else if (start <= data->end)
        data->end = max_u64(data->end, end);
    return 0;
}

static void probe(struct work_item *item)
{
    struct transfer *transfer = container_of(item, struct transfer, item);
    const struct rbd_image *image = transfer->image;
    struct range range = transfer->range;
    uint64_t overlap = 0;

    /* Releases of librbd differ on a clone's parent, so report the whole overlap as data. */
    transfer->result = image->call.rbd_get_overlap(image->handle, &overlap);
    transfer->data = (struct range){range.start, min_u64(range.end, overlap)};
    if (transfer->result < 0 || range.start < overlap)
        return;
    transfer->data = (struct range){range.end, range.end};
    transfer->result = image->call.rbd_diff_iterate2(
        image->handle, NULL, range.start, range.end - range.start, 1, 0, take_extent, transfer);
}

/* Read, write, zero, trim and flush. */

static void completed(rbd_completion_t completion, void *context)
{
    struct transfer *transfer = context;

    transfer->result = transfer->image->call.rbd_aio_get_return_value(completion);
    mailbox_post(&transfer->image->mailbox, &transfer->item);
}

static int start(struct transfer *transfer, const struct op *op)
{
    const struct library *call = &transfer->image->call;
    rbd_image_t handle = transfer->image->handle;
    int result = call->rbd_aio_create_completion(transfer, completed, &transfer->completion);

    if (result < 0)
        return result;
    switch (op->kind) {
    case OP_READ:
        return call->rbd_aio_read(handle, op->offset, op->length, transfer->bytes,
                                  transfer->completion);
    case OP_WRITE:
        op_copy_out(op, 0, (uint8_t *)transfer->bytes, op->length);
        return call->rbd_aio_write(handle, op->offset, op->length, transfer->bytes,
                                   transfer->completion);
    case OP_ZERO:
    case OP_TRIM: /* frees space like a discard, but also zeroes what a discard would skip */
        return call->rbd_aio_write_zeroes(
            handle, op->offset, op->length, transfer->completion,
            op->flags & OP_KEEP_ALLOCATED ? RBD_WRITE_ZEROES_FLAG_THICK_PROVISION : 0, 0);
    default:
        return call->rbd_aio_flush(handle, transfer->completion);
    }
}

void image_submit(struct ceph_image *base, struct ceph_request *request)
{
    struct rbd_image *image = container_of(base, struct rbd_image, image);
    const struct op *op = request->op;
    struct transfer *transfer = malloc(sizeof *transfer + (op_page_count(op) ? op->length : 0));
    int result;

    ASSERT(transfer); /* librbd would not survive a failed allocation either */
    *transfer = (struct transfer){
        .item = {.work = probe, .done = transfer_done},
        .image = image,
        .request = request,
        .range = {op->offset, op->offset + min_u64(op->length, PROBE_BYTES_MAX)},
    };
    if (op->kind == OP_STATUS) {
        worker_send(&image->probes, &transfer->item);
        return;
    }
    result = start(transfer, op);
    if (result < 0) {
        transfer->result = result;
        mailbox_post(&image->mailbox, &transfer->item);
    }
}
