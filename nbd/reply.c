/* A read's data is always sent as one chunk, so the DF flag needs no handling. */
#include "nbd/reply.h"

#include "base/codec.h"

enum {
    SECTOR_BYTES = 512
};

static void send_simple(struct conn *conn, const struct nbd_header *request, uint32_t error)
{
    uint8_t bytes[NBD_SIMPLE_REPLY_BYTES];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);

    encode_u32(&encoder, NBD_SIMPLE_REPLY_MAGIC);
    encode_u32(&encoder, error);
    encode_u64(&encoder, request->cookie);
    conn_write(conn, bytes, sizeof bytes);
}

/* qemu-img applies the status of a sector's first byte to the whole sector. So a sector that is
 * only partly a hole must be reported as data. */
static void encode_extent(struct encoder *encoder, const struct op *op)
{
    uint64_t end = op->offset + op->status_length;
    bool ends_early = end < op_end(op), is_data = op->status == 0;

    is_data |= ends_early && round_down(end, SECTOR_BYTES) <= op->offset;
    if (ends_early)
        end = is_data ? min_u64(round_up(end, SECTOR_BYTES), op_end(op))
                      : round_down(end, SECTOR_BYTES);
    encode_u32(encoder, (uint32_t)(end - op->offset));
    encode_u32(encoder, is_data ? 0 : op->status);
}

struct chunk {
    enum nbd_chunk type;
    bool has_more;
    uint32_t error;
    const struct op *status;
};

static void send_chunk(struct conn *conn, const struct nbd_header *request, struct chunk chunk)
{
    uint8_t bytes[NBD_CHUNK_HEADER_BYTES + 12];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);

    encode_u32(&encoder, NBD_CHUNK_MAGIC);
    encode_u16(&encoder, chunk.has_more ? 0 : NBD_CHUNK_IS_LAST);
    encode_u16(&encoder, (uint16_t)chunk.type);
    encode_u64(&encoder, request->cookie);
    switch (chunk.type) {
    case NBD_CHUNK_NONE:
        encode_u32(&encoder, 0);
        break;
    case NBD_CHUNK_DATA:
        encode_u32(&encoder, 8 + request->length);
        encode_u64(&encoder, request->offset);
        break;
    case NBD_CHUNK_STATUS:
        encode_u32(&encoder, 12);
        encode_u32(&encoder, NBD_ALLOCATION_ID);
        encode_extent(&encoder, chunk.status);
        break;
    case NBD_CHUNK_ERROR:
        encode_u32(&encoder, 6);
        encode_u32(&encoder, chunk.error);
        encode_u16(&encoder, 0); /* no message */
        break;
    }
    conn_write(conn, bytes, (size_t)(encoder.at - bytes));
}

static void begin_read(struct nbd_connection *connection, const struct nbd_header *request,
                       bool may_fail)
{
    if (connection->is_structured)
        send_chunk(&connection->conn, request,
                   (struct chunk){.type = NBD_CHUNK_DATA, .has_more = may_fail});
    else
        send_simple(&connection->conn, request, 0);
}

void nbd_reply_begin(struct nbd_connection *connection, const struct nbd_header *request)
{
    begin_read(connection, request, true);
}

void nbd_reply_data(struct nbd_connection *connection, const struct op *op)
{
    struct iovec parts[OP_PAGES_MAX];

    for (size_t i = 0, count = op_to_parts(op, 0, parts); i < count; i++)
        conn_write_page(&connection->conn, op->pages[i], parts[i].iov_base, parts[i].iov_len);
}

void nbd_reply_end(struct nbd_connection *connection, const struct nbd_header *request,
                   uint32_t error)
{
    if (connection->is_structured)
        send_chunk(
            &connection->conn, request,
            (struct chunk){.type = error ? NBD_CHUNK_ERROR : NBD_CHUNK_NONE, .error = error});
}

void nbd_reply(struct nbd_connection *connection, const struct nbd_header *request, uint32_t error,
               const struct list *ops)
{
    bool has_content = request->command == NBD_READ || request->command == NBD_BLOCK_STATUS;

    if (!has_content || (error && !connection->is_structured)) {
        send_simple(&connection->conn, request, error);
    } else if (error) {
        nbd_reply_end(connection, request, error);
    } else if (request->command == NBD_BLOCK_STATUS) {
        send_chunk(&connection->conn, request,
                   (struct chunk){.type = NBD_CHUNK_STATUS,
                                  .status = container_of(ops->next, struct op, link)});
    } else {
        begin_read(connection, request, false);
        LIST_EACH (op, ops, struct op, link)
            nbd_reply_data(connection, op);
    }
}
