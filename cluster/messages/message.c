#include "cluster/messages/message.h"

#include "cluster/messages/table.h"

#include <errno.h>

/* The index is the code on the wire, since errno values differ between architectures. */
static const int errors[] = {0,       EIO,    ENOSPC, ESTALE,  ETIMEDOUT, EAGAIN,
                             ENODATA, ENOENT, EBUSY,  ENOTSUP, ENOTWRITER};

/* An errno with no code of its own becomes EIO. */
static uint32_t code_of(int result)
{
    if (result == -EDQUOT || result == -EFBIG)
        result = -ENOSPC;
    for (uint32_t code = 0; code < COUNT_OF(errors); code++) {
        if (errors[code] == -result)
            return code;
    }
    return 1;
}

static uint64_t load_number(const void *member, size_t size)
{
    switch (size) {
    case sizeof(bool):
        return *(const bool *)member;
    case sizeof(uint16_t):
        return *(const uint16_t *)member;
    case sizeof(uint32_t):
        return *(const uint32_t *)member;
    default:
        return *(const uint64_t *)member;
    }
}

/* Returns whether the number fits in the member. */
static bool store_number(void *member, size_t size, uint64_t number)
{
    switch (size) {
    case sizeof(bool):
        *(bool *)member = number != 0;
        return true;
    case sizeof(uint16_t):
        *(uint16_t *)member = (uint16_t)number;
        return number <= UINT16_MAX;
    case sizeof(uint32_t):
        *(uint32_t *)member = (uint32_t)number;
        return number <= UINT32_MAX;
    default:
        *(uint64_t *)member = number;
        return true;
    }
}

static void encode_field(const struct field *field, const void *member,
                         struct message_header *header, struct payload *body)
{
    void *number = (char *)header + field->header_offset;

    switch (field->kind) {
    case FIELD_NUMBER:
        *(uint64_t *)number = load_number(member, field->size);
        break;
    case FIELD_FLAG:
        header->flags |= *(const bool *)member ? field->flag : 0;
        break;
    case FIELD_RESULT:
        header->code = code_of(*(const int *)member);
        break;
    case FIELD_NAME:
        *body = payload_of_text(member);
        break;
    default:
        *body = *(const struct payload *)member;
        if (field->kind == FIELD_BLOCK)
            header->length = body->length;
    }
}

static bool decode_field(const struct field *field, void *member,
                         const struct message_header *header, struct payload body)
{
    const void *number = (const char *)header + field->header_offset;

    switch (field->kind) {
    case FIELD_NUMBER:
        return store_number(member, field->size, *(const uint64_t *)number);
    case FIELD_FLAG:
        *(bool *)member = header->flags & field->flag;
        return true;
    case FIELD_RESULT:
        *(int *)member = header->code < COUNT_OF(errors) ? -errors[header->code] : -EIO;
        return true;
    case FIELD_NAME:
        memcpy(member, body.bytes, min_u64(body.length, NAME_BYTES - 1));
        return body.length < NAME_BYTES;
    default:
        *(struct payload *)member = body;
        return true;
    }
}

struct payload message_encode(const struct message *message, struct message_header *header,
                              uint8_t scratch[MESSAGE_BODY_BYTES_MAX])
{
    const struct message_format *format = &message_formats[message->type];
    struct encoder encoder = encoder_of(scratch, MESSAGE_BODY_BYTES_MAX);
    struct payload body = payload_of(scratch, 0);

    *header = (struct message_header){.type = message->type % SECOND_MEANING};
    for (const struct field *field = format->fields; field->kind != FIELD_END; field++)
        encode_field(field, (const char *)message + field->offset, header, &body);
    if (format->encode)
        format->encode(message, header, &encoder);
    if (encoder.at != scratch)
        body = payload_of(scratch, (size_t)(encoder.at - scratch));
    ASSERT(body.length <= MESSAGE_BODY_BYTES_MAX);
    header->body_length = body.length;
    return body;
}

static enum message_type find_type(uint64_t number, struct message_route route)
{
    if (number >= SECOND_MEANING || route.purpose > LINK_CACHE)
        return MESSAGE_MALFORMED;
    for (uint64_t type = number; type < COUNT_OF(message_formats); type += SECOND_MEANING) {
        if (message_formats[type].routes & ROUTE(route.purpose, route.is_to_caller))
            return (enum message_type)type;
    }
    return MESSAGE_MALFORMED;
}

bool message_decode(struct message *message, const struct message_header *header,
                    const uint8_t *body, struct message_route route)
{
    enum message_type type = find_type(header->type, route);
    const struct message_format *format = &message_formats[type];
    struct decoder decoder = decoder_of(body, header->body_length);
    bool is_valid = type != MESSAGE_MALFORMED;

    memset(message, 0, sizeof *message);
    for (const struct field *field = format->fields; field->kind != FIELD_END; field++)
        is_valid &= decode_field(field, (char *)message + field->offset, header,
                                 payload_of(body, header->body_length));
    is_valid = is_valid && (!format->decode || format->decode(message, header, &decoder));
    message->type = is_valid ? type : MESSAGE_MALFORMED;
    return is_valid;
}

unsigned message_first_version(enum message_type type)
{
    return (unsigned)max_u64(message_formats[type].first_version, PROTOCOL_VERSION_OLDEST);
}
