/* Describes each message's wire layout, the links that may carry it, and how it is validated. */
#pragma once

#include "cluster/messages/header.h"
#include "cluster/messages/types.h"

enum {
    MESSAGE_FIELDS_MAX = 10
};

enum field_kind {
    FIELD_END,
    FIELD_NUMBER,  /* an unsigned integer, an enum or a bool */
    FIELD_FLAG,    /* a bool, as one bit of the header's flags */
    FIELD_RESULT,  /* 0 or a negative errno, as the header's code */
    FIELD_PAYLOAD, /* the body */
    FIELD_BLOCK,   /* the same, and the header's length repeats its length */
    FIELD_NAME,    /* char[NAME_BYTES], as the body without the NUL */
};

struct field {
    enum field_kind kind;
    uint16_t offset, size;  /* in `struct message` */
    uint16_t header_offset; /* of a number, in `struct message_header` */
    uint16_t flag;
};

struct message_format {
    unsigned routes; /* see ROUTE(); 0 if there is no such type */
    struct field fields[MESSAGE_FIELDS_MAX];
    unsigned first_version; /* 0 if every version has it */

    /* Both are optional, and run after `fields` is processed. They handle what `fields` cannot
     * express. `decode` also validates the message. */
    void (*encode)(const struct message *message, struct message_header *header,
                   struct encoder *body);
    bool (*decode)(struct message *message, const struct message_header *header,
                   struct decoder *body);
};

/* By `enum message_type`. */
extern const struct message_format message_formats[2 * SECOND_MEANING];

/* A bit for one direction of one kind of link. Purpose 0 is a link that has had no HELLO. */
#define ROUTE(purpose, is_to_caller) (1U << (2 * (purpose) + (is_to_caller)))
