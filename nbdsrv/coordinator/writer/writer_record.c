#include "nbdsrv/coordinator/writer/writer_record.h"

struct former_writer *writer_record_find_former(struct writer_record *record, const char *name)
{
    for (size_t i = 0; i < record->former_count; i++) {
        if (strcmp(record->formers[i].host.name, name) == 0)
            return &record->formers[i];
    }
    return NULL;
}

void writer_record_remove_former(struct writer_record *record, struct former_writer *former)
{
    *former = record->formers[--record->former_count];
}

static void encode_host(struct encoder *encoder, const struct writer_host *host)
{
    encode_name(encoder, host->name);
    encode_u64(encoder, host->boot_id);
}

static void decode_host(struct decoder *decoder, struct writer_host *host)
{
    decode_name(decoder, host->name);
    host->boot_id = decode_u64(decoder);
}

void writer_record_encode(const struct writer_record *record, struct encoder *encoder)
{
    encode_host(encoder, &record->writer);
    encode_name(encoder, record->successor);
    encode_u16(encoder, (uint16_t)record->former_count);
    for (size_t i = 0; i < record->former_count; i++) {
        encode_host(encoder, &record->formers[i].host);
        encode_u16(encoder, record->formers[i].is_fenced);
    }
}

void writer_record_decode(struct writer_record *record, struct decoder *decoder)
{
    uint16_t count;

    *record = (struct writer_record){0};
    decode_host(decoder, &record->writer);
    decode_name(decoder, record->successor);
    count = decode_u16(decoder);
    decoder->failed |= count > FORMER_WRITERS_MAX;
    while (!decoder->failed && record->former_count < count) {
        struct former_writer *former = &record->formers[record->former_count++];

        decode_host(decoder, &former->host);
        former->is_fenced = decode_u16(decoder) != 0;
    }
}
