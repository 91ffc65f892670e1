/* An extent describes a byte range of a volume: its newest record, and where that is in the log. */
#pragma once

#include "cluster/messages/record.h"

struct log_user;

struct extent {
    RB_ENTRY(extent) node;
    uint64_t offset; /* beside `node`, as a search reads both */
    uint32_t length;
    enum record_kind kind;
    uint64_t sequence;
    struct page *page;     /* its data, while that is in RAM */
    uint32_t block, crc;   /* its block in the log, and that block's checksum */
    struct list place;     /* in the list of the log segment that holds it */
    struct log_user *user; /* its stream */
};

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->offset + extent->length;
}

static inline struct range extent_range(const struct extent *extent)
{
    return (struct range){extent->offset, extent_end(extent)};
}

static inline struct record extent_record(const struct extent *extent)
{
    return (struct record){extent->kind, extent->sequence, extent->offset, extent->length,
                           extent->page};
}
