/* Simple and structured replies. A request is answered in one go, once all of it is done. */
#include "base/codec.h"
#include "nbd/connection.h"

static void send_data(struct conn *conn, const struct op *op)
{
    struct iovec parts[OP_PAGES_MAX];

    for (size_t i = 0, count = op_to_parts(op, 0, parts); i < count; i++)
        conn_write_page(conn, op->pages[i], parts[i].iov_base, parts[i].iov_len);
}

/* `op` is NULL for an error. */
static void send_chunk(struct conn *conn, uint64_t cookie, uint32_t error, const struct op *op,
                       bool is_last)
{
    uint8_t bytes[NBD_CHUNK_HEADER_BYTES + 12];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);
    enum nbd_chunk type = !op                   ? NBD_CHUNK_ERROR
                          : op->kind == OP_READ ? NBD_CHUNK_DATA
                                                : NBD_CHUNK_STATUS;

    encode_u32(&encoder, NBD_CHUNK_MAGIC);
    encode_u16(&encoder, is_last ? NBD_CHUNK_IS_LAST : 0);
    encode_u16(&encoder, (uint16_t)type);
    encode_u64(&encoder, cookie);
    if (!op) {
        encode_u32(&encoder, 6);
        encode_u32(&encoder, error);
        encode_u16(&encoder, 0); /* no message */
    } else if (type == NBD_CHUNK_DATA) {
        encode_u32(&encoder, 8 + op->length);
        encode_u64(&encoder, op->offset);
    } else {
        encode_u32(&encoder, 12);
        encode_u32(&encoder, NBD_ALLOCATION_ID);
        encode_u32(&encoder, op->status_length);
        encode_u32(&encoder, op->status);
    }
    conn_write(conn, bytes, (size_t)(encoder.at - bytes));
}

void nbd_reply(struct nbd_connection *connection, const struct nbd_header *request, uint32_t error,
               const struct list *ops)
{
    bool in_chunks = connection->is_structured &&
                     (request->command == NBD_READ || request->command == NBD_BLOCK_STATUS);
    struct conn *conn = &connection->conn;
    uint8_t header[NBD_SIMPLE_REPLY_BYTES];
    struct encoder encoder = encoder_of(header, sizeof header);

    if (!in_chunks) {
        encode_u32(&encoder, NBD_SIMPLE_REPLY_MAGIC);
        encode_u32(&encoder, error);
        encode_u64(&encoder, request->cookie);
        conn_write(conn, header, sizeof header);
    } else if (error) {
        send_chunk(conn, request->cookie, error, NULL, true);
    }
    if (error)
        return;
    LIST_EACH (op, ops, struct op, link) {
        if (in_chunks)
            send_chunk(conn, request->cookie, 0, op, op->link.next == ops);
        if (op->kind == OP_READ)
            send_data(conn, op);
    }
}
