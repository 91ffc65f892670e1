#include "bench/trace.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    FIELD_COUNT = 5
};

static bool parse_number(const char *text, uint64_t *number)
{
    char *end;

    *number = strtoull(text, &end, 10);
    return end != text && *end == '\0' && *number < bit(53);
}

static bool parse_line(char *line, struct trace_request *request)
{
    bool is_csv = strchr(line, ',');
    const char *fields[FIELD_COUNT], *op;
    uint64_t offset, length;

    for (size_t i = 0; i < FIELD_COUNT; i++) {
        fields[i] = strtok_r(i == 0 ? line : NULL, ", \t\r\n", &line);
        if (!fields[i])
            return false;
    }
    if (!parse_number(fields[is_csv ? 4 : 2], &offset) || !parse_number(fields[3], &length))
        return false;
    op = fields[is_csv ? 2 : 4];
    *request = (struct trace_request){.offset = is_csv ? offset * TRACE_SECTOR_BYTES : offset,
                                      .length = (uint32_t)length,
                                      .is_write = strcasecmp(op, is_csv ? "2a" : "0") == 0};
    return (request->is_write || strcmp(op, is_csv ? "28" : "1") == 0) && length > 0 &&
           length <= TRACE_LENGTH_MAX && (request->offset | length) % TRACE_SECTOR_BYTES == 0;
}

static void add(struct trace *trace, struct trace_request request)
{
    /* Doubles whenever the count is a power of two. */
    if ((trace->count & (trace->count - 1)) == 0) {
        trace->requests =
            reallocarray(trace->requests, max_u64(2 * trace->count, 1), sizeof request);
        ASSERT(trace->requests);
    }
    trace->requests[trace->count++] = request;
    trace->end = max_u64(trace->end, request.offset + request.length);
}

bool trace_load(struct trace *trace, const char *path, struct failure *failure)
{
    FILE *file = fopen(path, "re");
    bool is_sound = true;
    char line[512];

    *trace = (struct trace){0};
    if (!file)
        return FAIL(failure, "cannot open %s: %s", path, strerror(errno));
    for (size_t number = 1; is_sound && fgets(line, sizeof line, file); number++) {
        struct trace_request request;

        if (line[strspn(line, " \t\r\n")] == '\0' || (number == 1 && strstr(line, "version,")))
            continue;
        if (parse_line(line, &request))
            add(trace, request);
        else
            is_sound = FAIL(failure,
                            "%s:%zu: expected a read or write of whole sectors, as "
                            "`version,time,op,size,lbn` or `time device offset length op`",
                            path, number);
    }
    fclose(file);
    return is_sound && (trace->count > 0 || FAIL(failure, "%s has no requests", path));
}
