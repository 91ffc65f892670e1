/*
 * A block trace in a text file, in either of two formats:
 *
 *     version,time,op,size,lbn          op 28 reads and 2a writes; lbn is in 512-byte sectors
 *     time device offset length op      in bytes; op 1 reads and 0 writes
 */
#pragma once

#include "base/error_text.h"

enum {
    TRACE_SECTOR_BYTES = 512,
    TRACE_LENGTH_MAX = 32 << 20,
};

/* Always whole sectors. */
struct trace_request {
    uint64_t offset;
    uint32_t length;
    bool is_write;
};

struct trace {
    struct trace_request *requests; /* the caller frees them */
    size_t count;
    uint64_t end; /* the highest end offset of any request */
};

bool trace_load(struct trace *trace, const char *path, struct failure *failure);
