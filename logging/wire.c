#include "logging/wire.h"

void record_send(struct link *link, uint64_t epoch, uint64_t number, unsigned flags,
                 const struct record *record)
{
    struct message message = {
        .type = MESSAGE_RECORD,
        .flags = flags,
        .code = record->kind,
        .epoch = epoch,
        .id = number,
        .value = record->sequence,
        .offset = record->offset,
        .length = record->length,
    };

    if (record->kind == RECORD_DATA)
        link_send_page(link, &message, record->page);
    else
        link_send(link, &message);
}

bool record_parse(struct record *record, const struct message *message)
{
    *record =
        (struct record){message->code, message->value, message->offset, message->length, NULL};
    return record_has_valid_range(record) && record->sequence <= message->id &&
           message->body_length == (record->kind == RECORD_DATA ? record->length : 0);
}
