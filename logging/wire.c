#include "logging/wire.h"

void record_send(struct link *link, struct message message, const struct record *record)
{
    message.type = MESSAGE_RECORD;
    message.code = record->kind == RECORD_TRIM ? RECORD_ZERO : record->kind;
    message.flags |= record->kind == RECORD_TRIM ? MESSAGE_TRIM : 0;
    message.value = record->sequence;
    message.offset = record->offset;
    message.length = record->length;
    if (record->kind == RECORD_DATA)
        link_send_page(link, &message, record->page);
    else
        link_send(link, &message);
}

bool record_parse(struct record *record, const struct message *message)
{
    *record =
        (struct record){message->code, message->value, message->offset, message->length, NULL};
    if (!record_has_valid_range(record))
        return false;
    if (record->kind == RECORD_ZERO && (message->flags & MESSAGE_TRIM))
        record->kind = RECORD_TRIM;
    return record->sequence <= message->id &&
           message->body_length == (record->kind == RECORD_DATA ? record->length : 0);
}
