#include "base/diag.h"

#include <stdarg.h>
#include <stdio.h>

enum {
    QUIET_MS = 10000
};

void diag(struct io *io, enum diag_level level, const char *format, ...)
{
    char text[1280];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_sanitize(text);
    io->driver->print(io, level, text);
}

bool diag_is_due(struct io *io, struct diag_limit *limit)
{
    uint64_t now_ms = io_now_ms(io);

    if (now_ms < limit->quiet_until_ms)
        return false;
    limit->quiet_until_ms = now_ms + QUIET_MS;
    return true;
}
