#include "cluster/messages/table.h"

#include <errno.h>

#define HELLO_MAGIC 0x44656665724c6e6b /* "DeferLnk" */

/* The bits of the header's flags. An OP has its own. */
enum {
    EXCLUSIVE = 1 << 0,
    FINAL = 1 << 1,
    DETACH = 1 << 2,
    RESYNC = 1 << 3,
    CROWDED = 1 << 4,
    GAPS = 1 << 5,
    AVAILABLE = 1 << 6,
    READ_ONLY = 1 << 7,
    MASTER = 1 << 8,
    WITH_HINTS = 1 << 9,
    WITH_SOLE = 1 << 10,
    DEPOSED = 1 << 11,
    REJOINING = 1 << 12,
    SETTLED = 1 << 13,
    TRIM = 1 << 15,
};

/* The handshake. */

/* The body is laid out as in the oldest version. Version 1 ignores the header's other fields. */
static void encode_hello(const struct message *message, struct message_header *header,
                         struct encoder *body)
{
    const struct hello *hello = &message->hello;

    header->code = PROTOCOL_VERSION;
    encode_u64(body, HELLO_MAGIC);
    encode_u32(body, PROTOCOL_VERSION_OLDEST);
    encode_u32(body, hello->purpose);
    encode_name(body, hello->from);
    encode_name(body, hello->to);
    encode_name(body, hello->volume);
    encode_u64(body, hello->incarnation);
    encode_u64(body, hello->lock_id);
    encode_u64(body, hello->lease_ms);
    encode_u64(body, hello->cluster_id);
    encode_u32(body, hello->is_known);
    if (hello->purpose == LINK_CONTROL)
        encode_bytes(body, hello->fingerprint.bytes, hello->fingerprint.length);
}

static const char *read_hello(struct hello *hello, uint64_t newest_version, struct decoder *body)
{
    uint32_t oldest;

    if (decode_u64(body) != HELLO_MAGIC)
        return HELLO_FOREIGN_PROTOCOL;
    oldest = decode_u32(body);
    hello->version = (unsigned)min_u64(max_u64(oldest, newest_version), PROTOCOL_VERSION);
    if (oldest > PROTOCOL_VERSION || hello->version < PROTOCOL_VERSION_OLDEST)
        return "the two sides have no protocol version in common; upgrade the older one";
    hello->purpose = decode_u32(body);
    decode_name(body, hello->from);
    decode_name(body, hello->to);
    decode_name(body, hello->volume);
    hello->incarnation = decode_u64(body);
    hello->lock_id = decode_u64(body);
    hello->lease_ms = decode_u64(body);
    hello->cluster_id = decode_u64(body);
    hello->is_known = decode_u32(body) != 0;
    hello->fingerprint = payload_of(body->at, decode_left(body));
    return body->failed || hello->incarnation == 0 ? "its hello is malformed" : NULL;
}

/* Never fails, so that the acceptor can tell the caller why it is refused. */
static bool decode_hello(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    message->hello.fault = read_hello(&message->hello, header->code, body);
    return true;
}

/* NOLINTBEGIN(misc-unused-parameters): each has the signature that the table needs */
#pragma GCC diagnostic ignored "-Wunused-parameter"

static bool decode_welcome(struct message *message, const struct message_header *header,
                           struct decoder *body)
{
    if (message->welcome.version == 0) /* version 1 leaves the field empty */
        message->welcome.version = 1;
    return message->welcome.version <= PROTOCOL_VERSION;
}

/* The control link. */

static void encode_volume(const struct message *message, struct message_header *header,
                          struct encoder *body)
{
    volume_info_encode(&message->volume.info, body);
}

static bool decode_volume(struct message *message, const struct message_header *header,
                          struct decoder *body)
{
    volume_info_decode(&message->volume.info, body);
    return !body->failed;
}

static void encode_replica_set(const struct message *message, struct message_header *header,
                               struct encoder *body)
{
    replica_set_encode(&message->replica_set.replica_set, body);
}

static bool decode_replica_set(struct message *message, const struct message_header *header,
                               struct decoder *body)
{
    replica_set_decode(&message->replica_set.replica_set, body);
    return !body->failed;
}

static bool check_acquire(struct message *message, const struct message_header *header,
                          struct decoder *body)
{
    return range_is_blocks(message->acquire.range);
}

static bool check_grant(struct message *message, const struct message_header *header,
                        struct decoder *body)
{
    return range_is_blocks(message->grant.range);
}

static bool check_recall(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    return range_is_blocks(message->recall.range);
}

static bool check_hand_over(struct message *message, const struct message_header *header,
                            struct decoder *body)
{
    return message->hand_over.recall_id != 0 && range_is_blocks(message->hand_over.range);
}

static bool check_open(struct message *message, const struct message_header *header,
                       struct decoder *body)
{
    return message->open.logging <= LOGGING_SERVER && message->open.protection <= PROTECTION_PARITY;
}

static bool check_set_change(struct message *message, const struct message_header *header,
                             struct decoder *body)
{
    return message->set_change.change >= CHANGE_PROPOSE &&
           message->set_change.change <= CHANGE_DISMISS;
}

/* Data links. */

/* The header's flags and value have one meaning for a read, and another for the other kinds. */
static bool decode_op(struct message *message, const struct message_header *header,
                      struct decoder *body)
{
    struct op_message *op = &message->op;

    if (op->kind == OP_READ) {
        op->read_flags = (unsigned)header->flags;
        op->wanted_blocks = header->value;
    } else {
        op->op_flags = (unsigned)header->flags;
        op->deadline_ms = header->value;
    }
    if (op->kind < OP_READ || op->kind > OP_STATUS || op->kind == OP_FLUSH || op->length == 0 ||
        op_longest(op->kind, op->offset, op->length) != op->length)
        return false;
    return op->kind != OP_READ ||
           (op->offset % BLOCK_BYTES == 0 &&
            !(op->wanted_blocks & ~first_bits(op_pages_needed(OP_READ, op->offset, op->length))));
}

static void encode_op(const struct message *message, struct message_header *header,
                      struct encoder *body)
{
    const struct op_message *op = &message->op;

    header->flags = op->kind == OP_READ ? op->read_flags : op->op_flags;
    header->value = op->kind == OP_READ ? op->wanted_blocks : op->deadline_ms;
}

static void encode_reply(const struct message *message, struct message_header *header,
                         struct encoder *body)
{
    const struct reply_message *reply = &message->reply;

    header->length = reply->result == -EAGAIN ? reply->stall_ms : reply->status_length;
}

static bool decode_reply(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    struct reply_message *reply = &message->reply;

    *(reply->result == -EAGAIN ? &reply->stall_ms : &reply->status_length) =
        (uint32_t)header->length;
    reply->status &= OP_STATUS_HOLE | OP_STATUS_ZERO;
    return true;
}

/* Keeper and repair links. */

/* A trim travels as a zero with a flag, which version 1 ignores. */
static void encode_record(const struct message *message, struct message_header *header,
                          struct encoder *body)
{
    if (message->record.record.kind == RECORD_TRIM) {
        header->code = RECORD_ZERO;
        header->flags |= TRIM;
    }
}

static bool decode_record(struct message *message, const struct message_header *header,
                          struct decoder *body)
{
    struct record *record = &message->record.record;

    if (!record_has_valid_range(record))
        return false;
    if (record->kind == RECORD_ZERO && (header->flags & TRIM))
        record->kind = RECORD_TRIM;
    return record->sequence <= message->record.position &&
           message->record.data.length == (record->kind == RECORD_DATA ? record->length : 0);
}

static bool check_pinned(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    const struct pinned_message *pinned = &message->pinned;

    return pinned->data.length > 0 &&
           pinned->offset % BLOCK_BYTES + pinned->data.length <= BLOCK_BYTES;
}

/* The cooperative cache. */

static bool check_hints(struct message *message, const struct message_header *header,
                        struct decoder *body)
{
    struct payload locations = message->hints.locations;

    for (size_t i = 0; i < block_location_count(locations); i++) {
        struct block_location location = block_location_at(locations, i);

        if (location.version == 0 || !range_is_blocks(block_location_range(location)))
            return false;
    }
    return locations.length % BLOCK_LOCATION_BYTES == 0;
}

static bool check_evicted(struct message *message, const struct message_header *header,
                          struct decoder *body)
{
    return message->evicted.locations.length % BLOCK_LOCATION_BYTES == 0;
}

static bool check_moved(struct message *message, const struct message_header *header,
                        struct decoder *body)
{
    return message->moved.updates.length % DIRECTORY_UPDATE_BYTES == 0;
}

static void encode_users(const struct message *message, struct message_header *header,
                         struct encoder *body)
{
    encode_bytes(body, message->users.users.bits, sizeof message->users.users.bits);
}

static bool decode_users(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    decode_bytes(body, message->users.users.bits, sizeof message->users.users.bits);
    return !body->failed;
}

static bool check_lookup(struct message *message, const struct message_header *header,
                         struct decoder *body)
{
    return message->lookup.volume_id != 0 && message->lookup.version != 0;
}

static bool check_found(struct message *message, const struct message_header *header,
                        struct decoder *body)
{
    return message->found.data.length == BLOCK_BYTES;
}

static bool check_forward(struct message *message, const struct message_header *header,
                          struct decoder *body)
{
    const struct forward_message *forward = &message->forward;

    return forward->volume_id != 0 && forward->version != 0 && forward->data.length == BLOCK_BYTES;
}

/* The change map and disk caches. */

static void encode_changes(const struct message *message, struct message_header *header,
                           struct encoder *body)
{
    encode_bytes(body, &message->changes.changed, sizeof message->changes.changed);
}

static bool decode_changes(struct message *message, const struct message_header *header,
                           struct decoder *body)
{
    struct changes_message *changes = &message->changes;

    decode_bytes(body, &changes->changed, sizeof changes->changed);
    return !body->failed && changes->chunk >> 40 == 0 &&
           (changes->result < 0 || (changes->map_id != 0 && changes->generation != 0));
}

static bool check_changes_query(struct message *message, const struct message_header *header,
                                struct decoder *body)
{
    return message->changes_query.chunk >> 40 == 0;
}

static void encode_disk_chunks(const struct message *message, struct message_header *header,
                               struct encoder *body)
{
    encode_bytes(body, &message->disk_chunks.chunks, sizeof message->disk_chunks.chunks);
}

static bool decode_disk_chunks(struct message *message, const struct message_header *header,
                               struct decoder *body)
{
    decode_bytes(body, &message->disk_chunks.chunks, sizeof message->disk_chunks.chunks);
    return !body->failed;
}

static void encode_disk_redirect(const struct message *message, struct message_header *header,
                                 struct encoder *body)
{
    for (size_t i = 0; i < DISK_HOLDERS_MAX; i++)
        encode_u16(body, message->disk_redirect.holders[i]);
}

static bool decode_disk_redirect(struct message *message, const struct message_header *header,
                                 struct decoder *body)
{
    for (size_t i = 0; i < DISK_HOLDERS_MAX; i++)
        message->disk_redirect.holders[i] = decode_u16(body);
    return !body->failed && message->disk_redirect.blocks != 0;
}

static bool check_disk_lookup(struct message *message, const struct message_header *header,
                              struct decoder *body)
{
    return message->disk_lookup.volume_id != 0 && message->disk_lookup.map_id != 0;
}

/* One writer, and deferctl's commands about it. */

static bool check_permission_request(struct message *message, const struct message_header *header,
                                     struct decoder *body)
{
    return message->permission_request.aim <= PERMISSION_PROBE;
}

static void encode_host_command(const struct message *message, struct message_header *header,
                                struct encoder *body)
{
    encode_name(body, message->command.argument);
    encode_name(body, message->command.host);
}

static bool decode_host_command(struct message *message, const struct message_header *header,
                                struct decoder *body)
{
    decode_name(body, message->command.argument);
    decode_name(body, message->command.host);
    return !body->failed && message->command.argument[0] && message->command.host[0];
}

/* NOLINTEND(misc-unused-parameters) */

/* The table. */

/* clang-format off */
#define MEMBER(member) offsetof(struct message, member), sizeof(((struct message *)0)->member)
#define NUMBER(member, in) {FIELD_NUMBER, MEMBER(member), offsetof(struct message_header, in), 0}
#define FLAG(member, flag) {FIELD_FLAG, MEMBER(member), 0, flag}
#define RESULT(member) {FIELD_RESULT, MEMBER(member), 0, 0}
#define PAYLOAD(member) {FIELD_PAYLOAD, MEMBER(member), 0, 0}
#define BLOCK(member) {FIELD_BLOCK, MEMBER(member), 0, 0}
#define NAME(member) {FIELD_NAME, MEMBER(member), 0, 0}
/* NOLINTNEXTLINE(bugprone-macro-parentheses): a member's name cannot have them */
#define RANGE(member) NUMBER(member.start, offset), NUMBER(member.end, value)

#define TO_CALLEE(purpose) ROUTE(purpose, 0)
#define TO_CALLER(purpose) ROUTE(purpose, 1)

enum {
    TO_ANY_CALLEE = 0x5555,
    TO_ANY_CALLER = 0xaaaa,
    TO_SERVER = TO_CALLEE(LINK_CONTROL),
    TO_MEMBER = TO_CALLER(LINK_CONTROL),
    DATA_TO_SERVER = TO_CALLEE(LINK_DIRECT) | TO_CALLEE(LINK_THROUGH),
    DATA_TO_CLIENT = TO_CALLER(LINK_DIRECT) | TO_CALLER(LINK_THROUGH),
    TO_KEEPER = TO_CALLEE(LINK_KEEPER),
    FROM_KEEPER = TO_CALLER(LINK_KEEPER),
    FROM_REPAIR_SOURCE = TO_CALLEE(LINK_REPAIR),
    TO_REPAIR_SOURCE = TO_CALLER(LINK_REPAIR),
    FROM_DEFERCTL = TO_CALLEE(LINK_ADMIN),
    TO_DEFERCTL = TO_CALLER(LINK_ADMIN),
    TO_HOLDER_OF_BLOCK = TO_CALLEE(LINK_CACHE),
    FROM_HOLDER_OF_BLOCK = TO_CALLER(LINK_CACHE),
};

const struct message_format message_formats[] = {
    /* handshake.h */
    [MESSAGE_HELLO] = {TO_ANY_CALLEE, {FLAG(hello.is_rejoining, REJOINING),
        NUMBER(hello.boot_id, id)},
        .encode = encode_hello, .decode = decode_hello},
    [MESSAGE_WELCOME] = {TO_ANY_CALLER, {NUMBER(welcome.version, code),
        NUMBER(welcome.cluster_id, id), NUMBER(welcome.last_id, epoch)}, .decode = decode_welcome},
    [MESSAGE_REFUSE] = {TO_ANY_CALLER, {FLAG(refuse.is_final, FINAL), PAYLOAD(refuse.reason)}},
    [MESSAGE_PING] = {.routes = TO_ANY_CALLEE | TO_ANY_CALLER},

    /* membership.h */
    [MESSAGE_RENEW] = {TO_SERVER, {NUMBER(renew.sent_ms, id)}},
    [MESSAGE_RENEWED] = {TO_MEMBER, {NUMBER(renewed.sent_ms, id),
        NUMBER(renewed.server_clock_ms, value)}},
    [MESSAGE_BYE] = {.routes = TO_SERVER},
    [MESSAGE_VOLUME] = {TO_MEMBER, {FLAG(volume.is_read_only, READ_ONLY),
        FLAG(volume.has_one_writer, EXCLUSIVE)},
        .encode = encode_volume, .decode = decode_volume},
    [MESSAGE_FINGERPRINT] = {TO_SERVER, {NUMBER(fingerprint.proposal_id, id),
        PAYLOAD(fingerprint.fingerprint)}},
    [MESSAGE_FINGERPRINT_REPLY] = {TO_MEMBER, {NUMBER(fingerprint_reply.proposal_id, id),
        PAYLOAD(fingerprint_reply.difference)}},
    [MESSAGE_OBJECTION] = {TO_SERVER, {NUMBER(objection.reason, code),
        NUMBER(objection.newest_id, epoch)}, .first_version = 2},

    /* leases.h */
    [MESSAGE_ACQUIRE] = {TO_SERVER, {NUMBER(acquire.volume_id, subject),
        NUMBER(acquire.request_id, id), RANGE(acquire.range), FLAG(acquire.is_exclusive, EXCLUSIVE),
        FLAG(acquire.wants_hints, WITH_HINTS)}, .decode = check_acquire},
    [MESSAGE_GRANT] = {TO_MEMBER, {NUMBER(grant.volume_id, subject), NUMBER(grant.request_id, id),
        RANGE(grant.range), FLAG(grant.is_exclusive, EXCLUSIVE), NUMBER(grant.stream_id, epoch)},
        .decode = check_grant},
    [MESSAGE_DENY] = {TO_MEMBER, {NUMBER(deny.volume_id, subject), NUMBER(deny.request_id, id),
        RESULT(deny.result), NUMBER(deny.stall_ms, length)}},
    [MESSAGE_RECALL] = {TO_MEMBER, {NUMBER(recall.volume_id, subject), NUMBER(recall.recall_id, id),
        RANGE(recall.range)}, .decode = check_recall},
    [MESSAGE_YIELD] = {TO_SERVER, {NUMBER(yield.volume_id, subject), NUMBER(yield.recall_id, id),
        RANGE(yield.range), NUMBER(yield.grant_count, epoch)}},
    [MESSAGE_HAND_OVER] = {TO_MEMBER, {NUMBER(hand_over.stream_id, subject),
        NUMBER(hand_over.recall_id, id), RANGE(hand_over.range)}, .decode = check_hand_over},
    [MESSAGE_HANDED_OVER] = {TO_SERVER, {NUMBER(handed_over.stream_id, subject),
        NUMBER(handed_over.recall_id, id), RESULT(handed_over.result), RANGE(handed_over.range),
        NUMBER(handed_over.grant_count, epoch)}},

    /* streams.h */
    [MESSAGE_OPEN] = {TO_SERVER, {NUMBER(open.volume_id, subject), NUMBER(open.logging, code),
        NUMBER(open.protection, id)}, .decode = check_open},
    [MESSAGE_REPLICA_SET] = {TO_MEMBER, {FLAG(replica_set.is_deposed, DEPOSED)},
        .encode = encode_replica_set, .decode = decode_replica_set},
    [MESSAGE_SET_CHANGE] = {TO_SERVER, {NUMBER(set_change.stream_id, subject),
        NUMBER(set_change.generation, id), NUMBER(set_change.change, code),
        NAME(set_change.candidate), NUMBER(set_change.has_unacknowledged_writes, value)},
        .decode = check_set_change},
    [MESSAGE_SEAL] = {TO_MEMBER, {NUMBER(seal.stream_id, subject), NUMBER(seal.replica_id, epoch)}},
    [MESSAGE_SEAL_REPORT] = {TO_SERVER, {NUMBER(seal_report.stream_id, subject),
        NUMBER(seal_report.replica_id, epoch), RESULT(seal_report.result),
        NUMBER(seal_report.logged_sequence, id), FLAG(seal_report.is_final, FINAL),
        FLAG(seal_report.has_gaps, GAPS)}},
    [MESSAGE_DRAIN] = {TO_MEMBER, {NUMBER(drain.stream_id, subject), NUMBER(drain.drain_id, id)}},
    [MESSAGE_DRAINED] = {TO_SERVER, {NUMBER(drained.stream_id, subject),
        NUMBER(drained.drain_id, id)}},
    [MESSAGE_DISCARD] = {TO_MEMBER, {NUMBER(discard.stream_id, subject)}},
    [MESSAGE_DISCARDED] = {TO_SERVER, {NUMBER(discarded.stream_id, subject),
        RESULT(discarded.result), PAYLOAD(discarded.text)}},

    /* ops.h */
    [MESSAGE_OP] = {DATA_TO_SERVER, {NUMBER(op.volume_id, subject), NUMBER(op.call_id, id),
        NUMBER(op.kind, code), NUMBER(op.offset, offset), NUMBER(op.length, length),
        NUMBER(op.epoch, epoch)}, .encode = encode_op, .decode = decode_op},
    [MESSAGE_DATA] = {DATA_TO_SERVER | DATA_TO_CLIENT, {NUMBER(data.call_id, id),
        NUMBER(data.offset, offset), BLOCK(data.data), NUMBER(data.version, value),
        FLAG(data.is_master, MASTER)}},
    [MESSAGE_REDIRECT] = {DATA_TO_CLIENT, {NUMBER(redirect.call_id, id),
        NUMBER(redirect.offset, offset), NUMBER(redirect.length, length),
        NUMBER(redirect.version, value), NUMBER(redirect.holder, code)}},
    [MESSAGE_REPLY] = {DATA_TO_CLIENT, {NUMBER(reply.call_id, id), RESULT(reply.result),
        NUMBER(reply.status, value)}, .encode = encode_reply, .decode = decode_reply},
    [MESSAGE_QUEUE_FULL] = {DATA_TO_CLIENT, {NUMBER(queue_full.call_id, id)}, .first_version = 2},
    [MESSAGE_WANT_CREDIT] = {DATA_TO_SERVER, {NUMBER(want_credit.volume_id, subject),
        NUMBER(want_credit.has_waiting_ops, value)}, .first_version = 2},
    [MESSAGE_CREDIT] = {DATA_TO_CLIENT, {NUMBER(credit.volume_id, subject),
        NUMBER(credit.ops, code), NUMBER(credit.pages, length)}, .first_version = 2},

    /* replication.h */
    [MESSAGE_KEEPER_STATUS] = {FROM_KEEPER, {FLAG(keeper_status.is_available, AVAILABLE),
        FLAG(keeper_status.is_full, CROWDED), PAYLOAD(keeper_status.live_sessions)}},
    [MESSAGE_RECORD] = {TO_KEEPER | FROM_REPAIR_SOURCE, {NUMBER(record.replica_id, epoch),
        NUMBER(record.position, id), FLAG(record.is_resync, RESYNC), NUMBER(record.pin, subject),
        NUMBER(record.record.kind, code), NUMBER(record.record.sequence, value),
        NUMBER(record.record.offset, offset), NUMBER(record.record.length, length),
        PAYLOAD(record.data)}, .encode = encode_record, .decode = decode_record},
    [MESSAGE_CHECKPOINT] = {TO_KEEPER, {NUMBER(checkpoint.replica_id, epoch),
        NUMBER(checkpoint.sequence, id), FLAG(checkpoint.is_final, FINAL),
        FLAG(checkpoint.is_detached, DETACH)}},
    [MESSAGE_ACK] = {FROM_KEEPER, {NUMBER(ack.stream_id, subject), NUMBER(ack.replica_id, epoch),
        NUMBER(ack.received_sequence, id), NUMBER(ack.logged_sequence, offset),
        NUMBER(ack.credit_total, value), FLAG(ack.is_crowded, CROWDED)}},
    [MESSAGE_RECLAIM] = {FROM_KEEPER, {NUMBER(reclaim.pin, id)}},
    [MESSAGE_PINNED] = {TO_KEEPER, {NUMBER(pinned.pin, id), NUMBER(pinned.offset, offset),
        BLOCK(pinned.data)}, .decode = check_pinned},
    [MESSAGE_UNPIN] = {FROM_KEEPER, {NUMBER(unpin.pin, id)}},
    [MESSAGE_WITHDRAW] = {.routes = TO_KEEPER},
    [MESSAGE_REPAIR_OFFER] = {FROM_REPAIR_SOURCE, {NUMBER(repair_offer.epoch, epoch)}},
    [MESSAGE_REPAIR_REQUEST] = {.routes = TO_REPAIR_SOURCE},
    [MESSAGE_REPAIR_DONE] = {FROM_REPAIR_SOURCE, {NUMBER(repair_done.epoch, epoch),
        NUMBER(repair_done.logged_sequence, id)}},

    /* cache.h */
    [MESSAGE_HINTS] = {TO_MEMBER | DATA_TO_CLIENT | FROM_HOLDER_OF_BLOCK,
        {NUMBER(hints.volume_id, subject), NUMBER(hints.request_id, id), PAYLOAD(hints.locations)},
        .decode = check_hints},
    [MESSAGE_EVICTED] = {TO_SERVER, {NUMBER(evicted.volume_id, subject),
        PAYLOAD(evicted.locations)}, .decode = check_evicted},
    [MESSAGE_SINGLETS] = {TO_MEMBER, {NUMBER(singlets.volume_id, subject),
        PAYLOAD(singlets.are_singlets)}},
    [MESSAGE_SUSPECT] = {TO_SERVER, {NUMBER(suspect.holder, code)}},
    [MESSAGE_MOVED] = {TO_SERVER, {FLAG(moved.wants_sole, WITH_SOLE), PAYLOAD(moved.updates)},
        .decode = check_moved},
    [MESSAGE_SOLE] = {TO_MEMBER, {NUMBER(sole.volume_id, subject), NUMBER(sole.offset, offset),
        NUMBER(sole.version, value)}},
    [MESSAGE_USING] = {TO_SERVER, {NUMBER(using.volume_id, subject), NUMBER(using.is_open, value)}},
    [MESSAGE_USERS] = {TO_MEMBER, {NUMBER(users.volume_id, subject)},
        .encode = encode_users, .decode = decode_users},
    [MESSAGE_LOOKUP] = {TO_HOLDER_OF_BLOCK, {NUMBER(lookup.volume_id, subject),
        NUMBER(lookup.lookup_id, id), NUMBER(lookup.offset, offset), NUMBER(lookup.version, value),
        FLAG(lookup.wants_hints, WITH_HINTS)}, .decode = check_lookup},
    [MESSAGE_FOUND] = {FROM_HOLDER_OF_BLOCK, {NUMBER(found.lookup_id, id),
        FLAG(found.is_master, MASTER), BLOCK(found.data)}, .decode = check_found},
    [MESSAGE_MISSED] = {FROM_HOLDER_OF_BLOCK, {NUMBER(missed.lookup_id, id),
        NUMBER(missed.next_holder, code)}},
    [MESSAGE_FORWARD] = {TO_HOLDER_OF_BLOCK | DATA_TO_SERVER, {NUMBER(forward.volume_id, subject),
        NUMBER(forward.offset, offset), NUMBER(forward.version, value),
        NUMBER(forward.forward_count, code), NUMBER(forward.age_ms, id),
        NUMBER(forward.oldest_age_ms, epoch), BLOCK(forward.data)}, .decode = check_forward},
    [MESSAGE_AGE] = {FROM_HOLDER_OF_BLOCK, {NUMBER(age.oldest_age_ms, length)}},

    /* changes.h */
    [MESSAGE_CHANGES_QUERY] = {TO_SERVER, {NUMBER(changes_query.volume_id, subject),
        NUMBER(changes_query.chunk, offset), NUMBER(changes_query.map_id, epoch),
        NUMBER(changes_query.since, length)}, .first_version = 2, .decode = check_changes_query},
    [MESSAGE_CHANGES] = {TO_MEMBER, {NUMBER(changes.volume_id, subject),
        NUMBER(changes.chunk, offset), RESULT(changes.result), NUMBER(changes.since, length),
        NUMBER(changes.map_id, epoch), NUMBER(changes.generation, value),
        FLAG(changes.is_settled, SETTLED)},
        .first_version = 2, .encode = encode_changes, .decode = decode_changes},
    [MESSAGE_MAP_RETIRED] = {TO_MEMBER, {NUMBER(map_retired.volume_id, subject)},
        .first_version = 2},
    [MESSAGE_DISK_CHUNKS] = {TO_SERVER, {NUMBER(disk_chunks.volume_id, subject),
        NUMBER(disk_chunks.map_id, epoch)},
        .first_version = 2, .encode = encode_disk_chunks, .decode = decode_disk_chunks},
    [MESSAGE_DISK_REDIRECT] = {DATA_TO_CLIENT, {NUMBER(disk_redirect.call_id, id),
        NUMBER(disk_redirect.map_id, epoch), NUMBER(disk_redirect.blocks, value),
        NUMBER(disk_redirect.newest_mark, length)},
        .first_version = 2, .encode = encode_disk_redirect, .decode = decode_disk_redirect},
    [MESSAGE_DISK_LOOKUP] = {TO_HOLDER_OF_BLOCK, {NUMBER(disk_lookup.volume_id, subject),
        NUMBER(disk_lookup.lookup_id, id), NUMBER(disk_lookup.offset, offset),
        NUMBER(disk_lookup.map_id, epoch), NUMBER(disk_lookup.newest_mark, length)},
        .first_version = 2, .decode = check_disk_lookup},

    /* permission.h */
    [MESSAGE_PERMISSION_REQUEST] = {TO_SERVER, {NUMBER(permission_request.volume_id, subject),
        NUMBER(permission_request.aim, code)}, .first_version = 2, .decode = check_permission_request},
    [MESSAGE_PERMISSION_REPLY] = {TO_MEMBER, {NUMBER(permission_reply.volume_id, subject),
        RESULT(permission_reply.result), FLAG(permission_reply.is_granted, EXCLUSIVE),
        PAYLOAD(permission_reply.reason)}, .first_version = 2},
    [MESSAGE_PERMISSION_RECALL] = {TO_MEMBER, {NUMBER(permission_recall.volume_id, subject),
        FLAG(permission_recall.is_forced, FINAL)}, .first_version = 2},
    [MESSAGE_PERMISSION_RECALLED] = {TO_SERVER, {NUMBER(permission_recalled.volume_id, subject)},
        .first_version = 2},
    [MESSAGE_PERMISSION_RELEASE] = {TO_SERVER, {NUMBER(permission_release.volume_id, subject)},
        .first_version = 2},

    /* admin.h */
    [MESSAGE_STATUS] = {FROM_DEFERCTL, {NAME(command.argument)}},
    [MESSAGE_ATTACH] = {FROM_DEFERCTL, {NAME(command.argument)}},
    [MESSAGE_ADOPT] = {FROM_DEFERCTL, {NAME(command.argument)}},
    [MESSAGE_ADMIN_DRAIN] = {FROM_DEFERCTL, {NAME(command.argument)}},
    [MESSAGE_ADMIN_DISCARD] = {FROM_DEFERCTL, {NAME(command.argument)}},
    [MESSAGE_RELOAD] = {FROM_DEFERCTL, {NAME(command.argument)}, .first_version = 2},
    [MESSAGE_ACCEPT_STORE] = {FROM_DEFERCTL, {NAME(command.argument)}, .first_version = 2},
    [MESSAGE_ACCEPT_STATE] = {FROM_DEFERCTL, {NAME(command.argument)}, .first_version = 2},
    [MESSAGE_CACHE_DROP] = {FROM_DEFERCTL, {NAME(command.argument)}, .first_version = 2},
    [MESSAGE_CACHE_WARM] = {FROM_DEFERCTL, {NAME(command.argument)}, .first_version = 2},
    [MESSAGE_MOVE] = {FROM_DEFERCTL, .first_version = 2,
        .encode = encode_host_command, .decode = decode_host_command},
    [MESSAGE_CANCEL_MOVE] = {FROM_DEFERCTL, .first_version = 2,
        .encode = encode_host_command, .decode = decode_host_command},
    [MESSAGE_UNFENCE] = {FROM_DEFERCTL, .first_version = 2,
        .encode = encode_host_command, .decode = decode_host_command},
    [MESSAGE_ADMIN_TEXT] = {TO_DEFERCTL, {PAYLOAD(admin_text.text)}},
    [MESSAGE_ADMIN_REPLY] = {TO_DEFERCTL, {RESULT(admin_reply.result)}},
};
/* clang-format on */
