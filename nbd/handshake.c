#include "nbd/handshake.h"

#include "base/codec.h"

enum {
    OPTION_BYTES_MAX = 2 * NBD_STRING_BYTES_MAX + 64,
    /* With more unsent replies than this, the server stops reading the client's options. */
    UNSENT_BYTES_MAX = 1024,
    ABANDONED_MAX = NBD_CONNECTIONS_MAX / 4,
};

static void reply(struct nbd_connection *connection, uint32_t option, uint32_t type,
                  const void *data, size_t length)
{
    uint8_t header[NBD_OPTION_REPLY_BYTES];
    struct encoder encoder = encoder_of(header, sizeof header);

    encode_u64(&encoder, NBD_OPTION_REPLY_MAGIC);
    encode_u32(&encoder, option);
    encode_u32(&encoder, type);
    encode_u32(&encoder, (uint32_t)length);
    conn_write(&connection->conn, header, sizeof header);
    conn_write(&connection->conn, data, length);
}

/* Always returns true, because the handshake continues. */
static bool refuse(struct nbd_connection *connection, uint32_t option, uint32_t type,
                   const char *reason)
{
    reply(connection, option, type, reason, strlen(reason));
    return true;
}

void nbd_handshake_greet(struct nbd_connection *connection)
{
    uint8_t greeting[18];
    struct encoder encoder = encoder_of(greeting, sizeof greeting);

    encode_u64(&encoder, NBD_MAGIC);
    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u16(&encoder, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    conn_write(&connection->conn, greeting, sizeof greeting);
}

/* Decodes a string with a 32-bit length prefix. */
static struct decoder take_string(struct decoder *data)
{
    uint32_t length = decode_u32(data);
    struct decoder string = decoder_of(data->at, min_u64(length, decode_left(data)));

    data->failed |= length > decode_left(data);
    data->at = string.end;
    return string;
}

static bool string_is(struct decoder string, const char *text)
{
    return decode_left(&string) == strlen(text) && memcmp(string.at, text, strlen(text)) == 0;
}

/* The empty name stands for the only export, if there is just one. */
static struct nbd_export *find_export(struct nbd_server *server, struct decoder name)
{
    LIST_EACH (export, &server->exports, struct nbd_export, link) {
        if (!export->name || string_is(name, export->name) ||
            (string_is(name, "") && export->link.next == export->link.previous))
            return export;
    }
    return NULL;
}

static bool is_allowed(const struct nbd_connection *connection, const struct nbd_export *export)
{
    const struct tls *tls = &connection->conn.tls;

    for (char *const *identity = *export->allow; identity && *identity; identity++) {
        if (tls->is_established && strcmp(*identity, tls->peer.identity) == 0)
            return true;
    }
    return !*export->allow;
}

/* A closed connection counts against the limit until its requests end. One stuck volume must not
 * use up all connections. */
static bool has_too_many_abandoned(const struct nbd_server *server, const struct nbd_export *export)
{
    size_t count = 0;

    LIST_EACH (other, &server->connections, struct nbd_connection, link)
        count += other->is_closed && other->export == export;
    return count >= ABANDONED_MAX;
}

/* Returns why this client may not use the export, or NULL. */
static const char *find_refusal_reason(const struct nbd_connection *connection,
                                       const struct nbd_export *export)
{
    if (!is_allowed(connection, export))
        return *connection->server->keys ? "the volume's `allow` does not have this identity"
                                         : "the volume has `allow`, and this address has no `tls`";
    if (export->absence)
        return export->absence;
    return has_too_many_abandoned(connection->server, export)
               ? "too many requests of closed connections are stuck on the volume; try again later"
               : NULL;
}

/* Returns the named export if this client may use it. Otherwise refuses the option, and returns
 * NULL. */
static struct nbd_export *admit(struct nbd_connection *connection, uint32_t option,
                                struct decoder name)
{
    struct nbd_export *export = find_export(connection->server, name);
    const char *reason =
        export ? find_refusal_reason(connection, export) : "no volume has this name";

    if (!reason)
        return export;
    if (export)
        nbd_connection_warn(connection, "volume %s: %s", export->name ? export->name : "", reason);
    if (option == NBD_OPTION_EXPORT_NAME)
        nbd_connection_reject(connection, reason);
    else
        refuse(connection, option, export ? NBD_REPLY_POLICY : NBD_REPLY_UNKNOWN, reason);
    return NULL;
}

static void encode_export(struct encoder *encoder, const struct nbd_connection *connection,
                          const struct nbd_export *export)
{
    const uint16_t writable = NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES | NBD_SEND_FAST_ZERO;

    encode_u64(encoder, export->size);
    encode_u16(encoder, NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA | NBD_CAN_MULTI_CONN |
                            NBD_SEND_CACHE | (connection->is_structured ? NBD_SEND_DF : 0) |
                            (export->read_only ? NBD_IS_READ_ONLY : writable));
}

static void begin_transmission(struct nbd_connection *connection, struct nbd_export *export)
{
    io_timer_cancel(connection->server->io, &connection->deadline);
    connection->export = export;
    export->connection_count++;
    connection->phase = NBD_AWAIT_REQUEST;
}

/* Each option's handler returns whether the caller should consume the option and continue. */

static bool take_export_name(struct nbd_connection *connection, struct decoder data)
{
    struct nbd_export *export = admit(connection, NBD_OPTION_EXPORT_NAME, data);
    uint8_t answer[10 + 124] = {0};
    struct encoder encoder = encoder_of(answer, sizeof answer);

    if (!export || !export->size_is_known)
        return false;
    encode_export(&encoder, connection, export);
    conn_write(&connection->conn, answer, connection->omit_zeroes ? 10 : sizeof answer);
    begin_transmission(connection, export);
    return true;
}

static bool take_list(struct nbd_connection *connection, struct decoder data)
{
    if (decode_left(&data) > 0)
        return refuse(connection, NBD_OPTION_LIST, NBD_REPLY_INVALID, "LIST takes no data");
    LIST_EACH (export, &connection->server->exports, struct nbd_export, link) {
        const char *name = export->name ? export->name : "";
        uint8_t entry[4 + NAME_BYTES];
        struct encoder encoder = encoder_of(entry, sizeof entry);

        if (!is_allowed(connection, export) || export->absence)
            continue;
        encode_u32(&encoder, (uint32_t)strlen(name));
        encode_bytes(&encoder, name, strlen(name));
        reply(connection, NBD_OPTION_LIST, NBD_REPLY_SERVER, entry, (size_t)(encoder.at - entry));
    }
    reply(connection, NBD_OPTION_LIST, NBD_REPLY_ACK, NULL, 0);
    return true;
}

/* `wanted` has a bit for each type of information. */
static void describe(struct nbd_connection *connection, uint32_t option,
                     const struct nbd_export *export, uint64_t wanted)
{
    wanted &= bit(NBD_INFO_BLOCK_SIZE) | (export->name ? bit(NBD_INFO_NAME) : 0);
    EACH_BIT (type, wanted | bit(NBD_INFO_EXPORT)) {
        uint8_t info[2 + NAME_BYTES];
        struct encoder encoder = encoder_of(info, sizeof info);

        encode_u16(&encoder, (uint16_t)type);
        if (type == NBD_INFO_EXPORT) {
            encode_export(&encoder, connection, export);
        } else if (type == NBD_INFO_BLOCK_SIZE) {
            encode_u32(&encoder, 1);
            encode_u32(&encoder, BLOCK_BYTES);
            encode_u32(&encoder, NBD_PAYLOAD_BYTES_MAX);
        } else if (export->name) {
            encode_bytes(&encoder, export->name, strlen(export->name));
        }
        reply(connection, option, NBD_REPLY_INFO, info, (size_t)(encoder.at - info));
    }
    reply(connection, option, NBD_REPLY_ACK, NULL, 0);
}

static bool take_info_or_go(struct nbd_connection *connection, uint32_t option, struct decoder data)
{
    struct decoder name = take_string(&data);
    struct nbd_export *export;
    uint64_t wanted = 0;

    for (uint16_t count = decode_u16(&data); count > 0 && !data.failed; count--)
        wanted |= bit(min_u64(decode_u16(&data), 63));
    if (data.failed || decode_left(&data) > 0)
        return refuse(connection, option, NBD_REPLY_INVALID, "the option's length is wrong");
    export = admit(connection, option, name);
    if (!export || !export->size_is_known)
        return !export;
    describe(connection, option, export, wanted);
    if (option == NBD_OPTION_GO)
        begin_transmission(connection, export);
    return true;
}

/* If TLS is offered, no option is accepted before it. So STARTTLS has no state to reset. */
static bool take_starttls(struct nbd_connection *connection, struct decoder data)
{
    if (decode_left(&data) > 0 || conn_has_tls(&connection->conn))
        return refuse(connection, NBD_OPTION_STARTTLS, NBD_REPLY_INVALID,
                      "STARTTLS takes no data, and comes once");
    if (!*connection->server->keys)
        return refuse(connection, NBD_OPTION_STARTTLS, NBD_REPLY_POLICY,
                      "this address has no `tls`");
    reply(connection, NBD_OPTION_STARTTLS, NBD_REPLY_ACK, NULL, 0);
    conn_consume(&connection->conn, NBD_OPTION_HEADER_BYTES);
    conn_start_tls(&connection->conn, *connection->server->keys, true);
    return false;
}

static bool take_structured_reply(struct nbd_connection *connection, struct decoder data)
{
    if (decode_left(&data) > 0)
        return refuse(connection, NBD_OPTION_STRUCTURED_REPLY, NBD_REPLY_INVALID,
                      "it takes no data");
    connection->is_structured = true;
    reply(connection, NBD_OPTION_STRUCTURED_REPLY, NBD_REPLY_ACK, NULL, 0);
    return true;
}

static bool take_meta_context(struct nbd_connection *connection, uint32_t option,
                              struct decoder data)
{
    bool is_listing = option == NBD_OPTION_LIST_META_CONTEXT, is_wanted;
    struct decoder name = take_string(&data);
    const struct nbd_export *export;
    uint32_t count = decode_u32(&data);
    uint8_t context[4 + sizeof NBD_ALLOCATION_CONTEXT - 1];
    struct encoder encoder = encoder_of(context, sizeof context);

    if (!is_listing)
        connection->status_export = NULL;
    for (is_wanted = is_listing && count == 0; count > 0 && !data.failed; count--) {
        struct decoder query = take_string(&data);

        is_wanted |=
            string_is(query, NBD_ALLOCATION_CONTEXT) || (is_listing && string_is(query, "base:"));
    }
    if (data.failed || decode_left(&data) > 0)
        return refuse(connection, option, NBD_REPLY_INVALID, "the option's length is wrong");
    if (!is_listing && !connection->is_structured)
        return refuse(connection, option, NBD_REPLY_INVALID, "ask for structured replies first");
    export = admit(connection, option, name);
    if (!export)
        return true;
    if (is_wanted) {
        encode_u32(&encoder, is_listing ? 0 : NBD_ALLOCATION_ID);
        encode_bytes(&encoder, NBD_ALLOCATION_CONTEXT, sizeof context - 4);
        reply(connection, option, NBD_REPLY_META_CONTEXT, context, sizeof context);
        connection->status_export = is_listing ? connection->status_export : export;
    }
    reply(connection, option, NBD_REPLY_ACK, NULL, 0);
    return true;
}

static bool lacks_tls(const struct nbd_connection *connection)
{
    return *connection->server->keys && !conn_has_tls(&connection->conn);
}

static bool demand_tls(struct nbd_connection *connection, uint32_t option)
{
    if (option == NBD_OPTION_EXPORT_NAME)
        return nbd_connection_reject(connection, "it did not use TLS");
    if (option == NBD_OPTION_GO)
        nbd_connection_warn(connection, "it did not use TLS");
    return refuse(connection, option, NBD_REPLY_TLS_REQUIRED, "this address takes only TLS");
}

static bool take_option(struct nbd_connection *connection, uint32_t option, struct decoder data)
{
    if (option == NBD_OPTION_ABORT) {
        reply(connection, option, NBD_REPLY_ACK, NULL, 0);
        conn_finish(&connection->conn);
        return true;
    }
    if (option == NBD_OPTION_STARTTLS)
        return take_starttls(connection, data);
    if (lacks_tls(connection))
        return demand_tls(connection, option);
    if (option == NBD_OPTION_EXPORT_NAME)
        return take_export_name(connection, data);
    if (connection->server->shutting_down)
        return refuse(connection, option, NBD_REPLY_SHUTDOWN, "the daemon is stopping");
    if (option == NBD_OPTION_LIST)
        return take_list(connection, data);
    if (option == NBD_OPTION_INFO || option == NBD_OPTION_GO)
        return take_info_or_go(connection, option, data);
    if (option == NBD_OPTION_STRUCTURED_REPLY)
        return take_structured_reply(connection, data);
    if (option == NBD_OPTION_LIST_META_CONTEXT || option == NBD_OPTION_SET_META_CONTEXT)
        return take_meta_context(connection, option, data);
    return refuse(connection, option, NBD_REPLY_UNSUPPORTED, "this option is not supported");
}

static bool take_oversized(struct nbd_connection *connection, uint32_t option, uint32_t length)
{
    bool is_known = option == NBD_OPTION_LIST ||
                    (option >= NBD_OPTION_STARTTLS && option <= NBD_OPTION_SET_META_CONTEXT);

    if (option == NBD_OPTION_EXPORT_NAME)
        return nbd_connection_reject(connection, "its export name is too long");
    conn_consume(&connection->conn, NBD_OPTION_HEADER_BYTES);
    connection->skip_bytes = length;
    if (option == NBD_OPTION_SET_META_CONTEXT)
        connection->status_export = NULL;
    if (is_known && (option == NBD_OPTION_STARTTLS || !lacks_tls(connection)))
        return refuse(connection, option, NBD_REPLY_TOO_BIG, "the option is too long");
    return take_option(connection, option, decoder_of("", 0));
}

static bool take_flags(struct nbd_connection *connection, struct decoder input)
{
    uint32_t flags = decode_u32(&input);

    if (input.failed)
        return false;
    if (flags & ~(uint32_t)(NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES))
        return nbd_connection_reject(connection, "its handshake flags are not NBD's");
    conn_consume(&connection->conn, 4);
    connection->omit_zeroes = flags & NBD_NO_ZEROES;
    connection->phase = NBD_AWAIT_OPTION;
    return true;
}

bool nbd_handshake_step(struct nbd_connection *connection)
{
    size_t available;
    const uint8_t *bytes = conn_input(&connection->conn, &available);
    struct decoder input = decoder_of(bytes, available);
    uint32_t option, length;
    uint64_t magic;

    if (connection->phase == NBD_AWAIT_FLAGS)
        return take_flags(connection, input);
    magic = decode_u64(&input);
    option = decode_u32(&input);
    length = decode_u32(&input);
    if (input.failed || connection->conn.output.bytes > UNSENT_BYTES_MAX)
        return false;
    if (magic != NBD_OPTION_MAGIC)
        return nbd_connection_reject(connection, "an option has the wrong magic number");
    if (length > OPTION_BYTES_MAX)
        return take_oversized(connection, option, length);
    if (length > decode_left(&input) ||
        !take_option(connection, option, decoder_of(input.at, length)))
        return false;
    conn_consume(&connection->conn, NBD_OPTION_HEADER_BYTES + length);
    return true;
}
