/* What a coordinator saves about the writer of a volume with `writers = "one"`. See
 * docs/internals/disk-format.md. */
#pragma once

#include "base/codec.h"

enum {
    FORMER_WRITERS_MAX = 8
};

struct writer_host {
    char name[NAME_BYTES]; /* of a node; empty for none */
    uint64_t boot_id;      /* of its kernel when it became the writer; 0 for a server */
};

/* A host that has lost the volume while it may have had users. Its writes are refused. */
struct former_writer {
    struct writer_host host;
    bool is_fenced; /* its lease ran out; otherwise `deferctl volume move` replaced it */
};

struct writer_record {
    struct writer_host writer;
    char successor[NAME_BYTES]; /* named by `deferctl volume move`; empty for none */
    size_t former_count;
    struct former_writer formers[FORMER_WRITERS_MAX];
};

static inline bool writer_record_is_empty(const struct writer_record *record)
{
    return !record->writer.name[0] && !record->successor[0] && record->former_count == 0;
}

/* Returns NULL if that host is not a former writer. */
struct former_writer *writer_record_find_former(struct writer_record *record, const char *name);

void writer_record_remove_former(struct writer_record *record, struct former_writer *former);

void writer_record_encode(const struct writer_record *record, struct encoder *encoder);
void writer_record_decode(struct writer_record *record, struct decoder *decoder);
